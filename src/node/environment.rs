//! Works out the environment variables that npm gives every script, most of which repeat its settings.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::path::{Path, PathBuf};

use super::config::home;
use super::{Npmrc, Omit, machine, tool};

/// The settings that scripts are not told: deprecated, secret, or such that an npm inside the script would
/// misread them.
const PRIVATE: &str = "also cache-max cache-min cert dev global-style if-present include-workspace-root key \
    legacy-bundling min-release-age min-release-age-exclude only optional production shrinkwrap workspace workspaces";
/// The settings whose values are paths, which are resolved before they are passed on.
const PATHS: &str = "cache cafile globalconfig init-module logs-dir node-gyp prefix provenance-file userconfig";
/// This list and the next two give npm's defaults. A setting at its default is not passed on.
const ON_BY_DEFAULT: &str = "allow-scripts-pin audit bin-links color commit-hooks description format-package-lock fund \
    git-tag-version package-lock rebuild-bundle save strict-ssl unicode update-notifier workspaces-update";
const OFF_BY_DEFAULT: &str = "all allow-same-version allow-scripts-pending bypass-2fa dangerously-allow-all-scripts \
    dry-run engine-strict force foreground-scripts global ignore-scripts include-attestations include-staged \
    init-private install-links json legacy-peer-deps link long offline omit-lockfile-registry-resolved \
    package-lock-only packages-all parseable prefer-dedupe prefer-offline prefer-online progress provenance read-only \
    save-bundle save-dev save-exact save-optional save-peer save-prod sign-git-commit sign-git-tag \
    strict-allow-scripts strict-peer-deps timing usage version versions";
const OTHER_DEFAULTS: &str = "allow-directory=all allow-file=all allow-git=all allow-remote=all fetch-retries=2 \
    fetch-retry-factor=10 fetch-retry-maxtimeout=60000 fetch-retry-mintimeout=10000 fetch-timeout=300000 git=git \
    install-strategy=hoisted loglevel=notice logs-max=10 maxsockets=15 replace-registry-host=npmjs save-prefix=^ \
    tag=latest tag-version-prefix=v umask=0";

fn is_listed(list: &str, word: &str) -> bool {
    list.split(' ').any(|other| other == word)
}

impl Npmrc {
    /// The value of a setting's `npm_config_*` variable. Returns `None` if scripts are not told of the setting, or
    /// inherit it as it is.
    fn exported(&self, key: &str) -> Option<OsString> {
        // The keys of credentials start with `/`, `@` or `_`.
        let is_private = key.starts_with(['/', '@', '_']) || key.starts_with("init.") || is_listed(PRIVATE, key);
        let text = self.all(key).join("\n\n");
        if is_private || self.inherited.contains(key) || is_listed(OTHER_DEFAULTS, &format!("{key}={text}")) {
            None
        } else if is_listed(ON_BY_DEFAULT, key) {
            self.is_off(key).then(OsString::new)
        } else if is_listed(OFF_BY_DEFAULT, key) {
            self.is_on(key).then(|| "true".into())
        } else if is_listed(PATHS, key) {
            self.path(key).map(Into::into)
        } else if self.get(key).is_some() {
            Some(text.into())
        } else {
            Some(OsString::new())
        }
    }

    /// The variables that all scripts of one run share. `command` is the npm command that mochi stands in for.
    pub(super) fn environment(&self, omit: Omit, cwd: &Path, command: &str) -> BTreeMap<String, OsString> {
        let name = |key: &str| format!("npm_config_{}", key.replace('-', "_").to_lowercase());
        let home = home();
        let node = tool::node();
        let npm_version = tool::npm_version().unwrap_or("0.0.0".into());
        let cache = if cfg!(windows) {
            let app_data = std::env::var_os("LOCALAPPDATA").map(PathBuf::from).or(home.clone());
            app_data.map(|folder| folder.join("npm-cache"))
        } else {
            home.as_ref().map(|home| home.join(".npm"))
        };
        let defaults = [
            ("cache", cache),
            ("prefix", self.prefix.clone()),
            ("globalconfig", self.global_file.clone()),
            ("userconfig", self.user_file.clone()),
            ("init-module", home.as_ref().map(|home| home.join(".npm-init.js"))),
            ("noproxy", Some(PathBuf::new())),
            ("allow-scripts", Some(PathBuf::new())),
        ];
        let defaults = defaults.into_iter().filter(|(key, _)| !self.inherited.contains(*key));
        let mut all = BTreeMap::from_iter(defaults.filter_map(|(key, value)| Some((name(key), value?.into()))));
        all.extend(self.keys().filter_map(|key| Some((name(key), self.exported(key)?))));

        let omitted = omit.kinds().into_iter();
        let omitted = Vec::from_iter(omitted.filter_map(|(kind, is_omitted)| is_omitted.then_some(kind))).join("\n\n");
        let is_for_members = self.is_for_members();
        // Tools choose their package manager by the first word, and the lock is npm's.
        let agent = format!(
            "npm/{npm_version} node/v{} {} {} workspaces/{is_for_members}",
            tool::node_version().unwrap_or("0.0.0".into()),
            machine::os(),
            machine::cpu()
        );
        let editors = ["EDITOR", "VISUAL"].into_iter().filter_map(std::env::var_os).filter(|name| !name.is_empty());
        let editor = self.get("editor").map(OsString::from).into_iter().chain(editors).next();
        let has_color = self.get("color") == Some("always")
            || (!self.is_off("color")
                && std::io::IsTerminal::is_terminal(&std::io::stdout())
                && std::env::var_os("NO_COLOR").is_none());
        let known = [
            ("npm_config_user_agent", Some(agent.into())),
            ("npm_config_npm_version", Some(npm_version.into())),
            ("npm_command", Some(command.into())),
            ("npm_config_omit", (!omitted.is_empty()).then(|| omitted.into())),
            ("npm_config_local_prefix", Some(self.root.clone())),
            ("npm_config_global_prefix", self.prefix.clone()),
            (
                "npm_config_node_gyp",
                self.path("node-gyp").or_else(|| tool::in_npm("node_modules/node-gyp/bin/node-gyp.js")),
            ),
            ("npm_execpath", tool::in_npm("bin/npm-cli.js")),
            ("npm_node_execpath", node.clone()),
            ("NODE", node),
            ("NODE_ENV", omit.dev.then(|| "production".into())),
            ("NODE_OPTIONS", self.get("node-options").map(PathBuf::from)),
            ("INIT_CWD", Some(cwd.into())),
            ("HOME", home),
            ("COLOR", Some(u8::from(has_color).to_string().into())),
            ("EDITOR", Some(editor.unwrap_or(if cfg!(windows) { "notepad.exe" } else { "vi" }.into()).into())),
        ];
        all.extend(known.into_iter().filter_map(|(name, value)| Some((name.into(), value?.into()))));
        if let Some((agent, program)) = &self.agent {
            let agent = format!("{agent} npm/? node/? {} {}", machine::os(), machine::cpu());
            all.insert("npm_config_user_agent".into(), agent.into());
            if let Some(program) = program {
                all.insert("npm_execpath".into(), program.into());
            }
            // Without this, a `pnpm run` in an install script would start an install of its own.
            all.insert("pnpm_config_verify_deps_before_run".into(), "false".into());
        }
        all
    }
}
