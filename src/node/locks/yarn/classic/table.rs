//! Lists every setting of Yarn 1 and flag of its `install`, and every key of a block in its lock.

use crate::node::locks::table::Table;

pub(super) const SETTINGS: Table = Table {
    tool: "Yarn",
    honoured: "always-auth bin-links cafile https-proxy ignore-optional ignore-scripts no-bin-links prod production proxy \
        registry script-shell strict-ssl yarn-offline-mirror yarn-path",
    of_no_effect: "audit cache-folder check-files child-concurrency disable-self-update-check disturl email emoji \
        enable-meta-folder experimental-pack-script-packages-in-mirror force frozen-lockfile global-folder har \
        ignore-engines ignore-workspace-root-check init-author-email init-author-name init-author-url init-license \
        init-private init-version json lastUpdateCheck link-duplicates link-folder mutex network-concurrency \
        network-timeout no-default-rc no-emoji no-node-version-check no-progress non-interactive offline otp prefer-offline \
        preferred-cache-folder prefix pure-lockfile save-exact save-prefix scripts-prepend-node-path silent \
        skip-integrity-check unsafe-disable-integrity-migration unsafe-perm update-checksums user-agent username verbose \
        version-commit-hooks version-git-message version-git-sign version-git-tag version-sign-git-tag version-tag-prefix \
        workspaces-nohoist-experimental yarn-link-file-dependencies yarn-offline-mirror-pruning",
    served_with: &[
        ("modules-folder", "node_modules"),
        ("workspaces-experimental", "true"),
        ("enable-pnp", ""),
        ("flat", ""),
        ("focus", ""),
        ("ignore-platform", ""),
        ("no-lockfile", ""),
        ("pnp", ""),
    ],
    choices: &[],
    policies: "",
};

pub(super) const BLOCK: &str = "dependencies integrity name optionalDependencies permissions prebuiltVariants registry \
    resolved uid version";
