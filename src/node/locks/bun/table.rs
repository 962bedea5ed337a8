//! Lists every setting under `[install]` in `bunfig.toml`, and every key of bun's lock.

use crate::node::locks::table::Table;

pub(super) const SETTINGS: Table = Table {
    tool: "bun",
    honoured: "ca cafile dev hoist hoistPattern ignoreScripts linker optional peer production publicHoistPattern registry scopes",
    of_no_effect: "auto cache concurrentScripts exact frozenLockfile globalBinDir globalDir globalStore linkWorkspacePackages \
        lockfile logLevel minimumReleaseAge minimumReleaseAgeExcludes offline prefer saveTextLockfile",
    served_with: &[("dryRun", "")],
    choices: &[("linker", "hoisted isolated")],
    policies: "security",
};

/// The keys at the top of the lock.
pub(super) const LOCK: &str = "catalog catalogs configVersion lockfileVersion overrides packageExtensions packages patchedDependencies trustedDependencies workspaces";
/// The keys of a package or a workspace in the lock.
pub(super) const PACKAGE: &str = "bin binDir bundled cpu dependencies devDependencies hasInstallScript libc name optionalDependencies \
    optionalPeers os peerDependencies version";
