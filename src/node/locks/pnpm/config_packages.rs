//! Handles pnpm's `configDependencies`, which are packages that bring patches, lists of allowed builds and hooks.
//!
//! They are fetched before the lock is read, since what they bring shapes the plan.

use serde_json::Value;

use super::read::RELOCK;
use super::settings;
use crate::basics::digest::Digest;
use crate::basics::text;
use crate::error::{Code, Error, Result};
use crate::node::entry::Entry;
use crate::node::json;
use crate::node::locks::Setup;
use crate::node::registry::Registries;
use crate::node::yaml::{self, as_text, entries, words};
use crate::plan::{Package, RelPath};

/// The folder that pnpm installs config dependencies in.
const FOLDER: &str = "node_modules/.pnpm-config";
/// The hooks that have a say in a frozen install. The others only shape a new lock.
const HOOKS: [&str; 4] = ["updateConfig", "fetchers", "importPackage", "preResolution"];

fn unsupported(message: String) -> Error {
    Error::new(Code::NodeUnsupported, message).delegable().hint("install with pnpm itself")
}

/// The config dependencies, each with its folder. pnpm 10 pins one as `VERSION+INTEGRITY` in the setting, and later
/// releases pin them in a document of their own at the start of the lock.
pub(super) fn find(setup: &Setup, registries: &mut Registries<'_>) -> Result<Vec<(RelPath, Package)>> {
    let wanted = &settings::of(setup)["configDependencies"];
    if entries(wanted).next().is_none() {
        return Ok(Vec::new());
    }
    let source = json::read_text(&setup.lock.path, text::MAX_LOCK)?.unwrap_or_default();
    let first_document = source.split_once("\n---").map_or("", |(first, _)| first);
    let locked = yaml::parse(&setup.lock.path, first_document, RELOCK)?;
    let mut packages = Vec::new();
    for (name, spec) in entries(wanted) {
        let written = as_text(spec.get("integrity").unwrap_or(spec)).unwrap_or_default();

        let in_setting = written.split_once('+').map(|(version, integrity)| {
            (version.to_owned(), serde_json::json!({ "integrity": integrity, "tarball": spec["tarball"] }))
        });
        let unpinned = || unsupported(format!("the config dependency `{name}` is not locked as one plain package"));
        let (version, resolution) =
            in_setting.or_else(|| find_in_lock(&locked, name, &written)).ok_or_else(unpinned)?;
        let entry = Entry {
            folder: format!("{FOLDER}/{name}"),
            name: Some(name.clone()),
            version: Some(version.clone()),
            resolved: as_text(&resolution["tarball"]),
            ..Entry::default()
        };
        let source = registries.source(&entry)?;
        let package = || {
            let digest = Digest::Integrity(resolution["integrity"].as_str()?.parse().ok()?);
            let package = Package {
                name: name.parse().ok()?,
                version: version.parse().ok()?,
                digest,
                format: crate::plan::ArchiveFormat::PackageTar,
                listing: None,
                size: None,
                source,
            };
            Some((entry.folder.parse().ok()?, package))
        };
        packages.push(package().ok_or_else(unpinned)?);
    }
    Ok(packages)
}

/// The version and the resolution of a config dependency, from the lock's first document. Returns `None` if it is
/// not locked for this specifier, or has dependencies of its own.
fn find_in_lock(locked: &Value, name: &str, specifier: &str) -> Option<(String, Value)> {
    let dependency = &locked["importers"]["."]["configDependencies"][name];
    if as_text(&dependency["specifier"])? != specifier {
        return None;
    }
    let version = as_text(&dependency["version"])?;
    let key = format!("{name}@{version}");
    if entries(&locked["snapshots"][&key]).next().is_some() {
        return None;
    }
    Some((version, locked["packages"][&key]["resolution"].clone()))
}

/// Keeps in the setup the config dependencies' files that the settings name, and the paths of the pnpmfiles.
pub(super) fn configure(setup: &mut Setup, read: &dyn Fn(&str) -> Option<String>) -> Result<()> {
    let pnpmfiles = find_pnpmfiles(setup, read)?;
    let all = settings::of(setup);
    let named = entries(&all["patchedDependencies"])
        .filter_map(|(_, path)| path.as_str())
        .chain(settings::allowlist_file(setup));
    let mut files = serde_json::Map::new();
    for path in named.filter(|path| path.contains("node_modules/")) {
        let Some(text) = read(path.trim_start_matches("./")) else {
            return Err(unsupported(format!("{path} is in no config dependency")));
        };
        files.insert(path.into(), text.into());
    }
    setup.manifest.0["pnpmFiles"] = files.into();
    setup.manifest.0["pnpmHooks"] = pnpmfiles.into();
    Ok(())
}

/// The text of a config dependency's file, as [`configure`] has kept it. `path` is spelt as in the settings.
pub(super) fn file<'a>(setup: &'a Setup, path: &str) -> Option<&'a str> {
    setup.manifest.0["pnpmFiles"][path].as_str()
}

/// The paths of the files of hooks that pnpm would load, as [`configure`] has kept them.
pub(super) fn pnpmfiles(setup: &Setup) -> Vec<String> {
    words(&setup.manifest.0["pnpmHooks"]).unwrap_or_default()
}

/// Finds the files of hooks that pnpm would load. Refuses a file that mentions one of [`HOOKS`].
fn find_pnpmfiles(setup: &Setup, read: &dyn Fn(&str) -> Option<String>) -> Result<Vec<String>> {
    let all = settings::of(setup);
    if all["ignorePnpmfile"] == true {
        return Ok(Vec::new());
    }
    let global = words(&all["globalPnpmfile"]).unwrap_or_default();
    let plugins = entries(&all["configDependencies"]).map(|(name, _)| name).filter(|name| name.contains("plugin-"));
    let plugins = plugins.flat_map(|name| ["cjs", "mjs"].map(|kind| format!("{FOLDER}/{name}/pnpmfile.{kind}")));
    let own = words(&all["pnpmfile"]).unwrap_or(vec![".pnpmfile.cjs".into(), ".pnpmfile.mjs".into()]);
    let mut found = Vec::new();
    for path in global.into_iter().chain(plugins).chain(own) {
        let text = if path.contains(FOLDER) {
            read(path.trim_start_matches("./"))
        } else {
            json::read_text(&setup.config.resolve("", &path), text::MAX_LOCK)?
        };
        let Some(text) = text else { continue };
        if let Some(hook) = HOOKS.iter().find(|hook| text.contains(*hook)) {
            return Err(unsupported(format!("{path} has the hook `{hook}`, which only pnpm can run")));
        }
        found.push(path);
    }
    Ok(found)
}
