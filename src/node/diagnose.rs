//! Checks for `mochi doctor` that Node and the project's package manager are there, and in the release that it pins.

use std::path::Path;

use super::locks::Setup;
use super::{locks, tool};
use crate::basics::home::Home;
use crate::ecosystem::Check;

pub(super) fn tools(home: &Home, root: &Path) -> Vec<Check> {
    let mut checks = vec![match tool::node_version() {
        Some(version) => Check::ok("node", version),
        None => Check::warning("node", "it is not on PATH, so no script can run", "install Node.js"),
    }];
    // Settings that cannot be loaded fail the check of the lock.
    if let Some(Ok(setup)) = locks::find(root).map(|lock| lock.setup(&Default::default())) {
        checks.push(package_manager(home, &setup));
        let warnings = setup.warnings.iter().chain(&setup.unchecked);
        checks.extend(
            warnings.map(|warning| Check::warning("settings", warning, "see docs/node.md on the tool's settings")),
        );
    }
    checks
}

fn package_manager(home: &Home, setup: &Setup) -> Check {
    let name = setup.lock.format.tool();
    let install_it = match setup.pinned() {
        Some(pin) => format!("install {name} {pin}"),
        None => format!("install {name}"),
    };
    let Some(version) = setup.tool_version(home) else {
        let state = if tool::find(name).is_some() { "does not run here" } else { "is not on PATH" };
        let finding = format!("{name} {state}, so it can neither change the lock nor install what mochi cannot serve");
        return Check::warning("tool", finding, install_it);
    };
    match setup.pinned() {
        _ if !setup.lock.format.supports_version(&version) => {
            Check::warning("tool", format!("{name} {version} does not write this kind of lock"), install_it)
        }
        Some(pin) if pin != version.to_string() => {
            Check::warning("tool", format!("{name} is {version}, and the project pins {pin}"), install_it)
        }
        _ => Check::ok("tool", format!("{name} {version}")),
    }
}
