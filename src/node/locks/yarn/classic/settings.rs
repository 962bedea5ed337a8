//! Reads Yarn 1's settings from the `.npmrc` and `.yarnrc` of the home folder, the project and each folder above
//! it, and then from `YARN_*`.

use std::path::{Path, PathBuf};

use serde_json::{Value, json};

use super::table::SETTINGS;
use crate::error::Result;
use crate::node::locks::Setup;
use crate::node::locks::tool_settings::{has_word, kebab_case};
use crate::node::locks::yarn::syntax;
use crate::node::login::{DEFAULT_REGISTRY, Login, Secret, place_of};
use crate::node::{Npmrc, config, json};
use crate::registry::net::Audience;

/// The settings that have the same name and meaning for npm.
const SHARED_WITH_NPM: &str =
    "always-auth bin-links cafile https-proxy ignore-scripts production proxy registry script-shell strict-ssl";
/// Yarn's switches, each with the setting of npm's that it stands for and that setting's value.
const SWITCHES: [(&str, &str, bool); 3] =
    [("ignore-optional", "optional", false), ("no-bin-links", "bin-links", false), ("prod", "production", true)];

/// Yarn's own settings, as [`configure`] has kept them.
pub(super) fn of(setup: &Setup) -> &Value {
    &setup.manifest.0["yarnrc"]
}

/// The folder that Yarn keeps a copy of each archive in.
pub(super) fn offline_mirror(setup: &Setup) -> Option<PathBuf> {
    of(setup)["yarn-offline-mirror"].as_str().filter(|path| *path != "false").map(|path| setup.config.resolve("", path))
}

/// The setting that a key of `.yarnrc` is for. `--flag` and `--install.flag` both set `flag` for an install. Returns
/// `None` for another command's flag, or a script's variable.
fn setting_name(key: &str) -> Option<&str> {
    let name = ["--install.", "--*.", "--"].into_iter().find_map(|start| key.strip_prefix(start)).unwrap_or(key);
    let is_unrelated = name.starts_with("env.") || key == "env" || (key.starts_with("--") && name.contains('.'));
    (!is_unrelated).then_some(name)
}

/// Merges the `.yarnrc` files: the home folder's, and then each from the top folder down to the project. The later
/// wins.
fn read_files(root: &Path) -> Result<Value> {
    let mut all = json!({});
    let mut folders = Vec::from_iter(root.ancestors().map(Path::to_owned).chain(config::home()));
    while let Some(folder) = folders.pop() {
        let path = folder.join(".yarnrc");
        for (keys, value) in syntax::parse(&path, &json::read_settings(&path)?, "correct the file")? {
            for key in keys.iter().filter_map(|key| setting_name(key)) {
                all[key] = match value.as_str() {
                    // A path is relative to its file's folder.
                    Some(path) if has_word("cafile yarn-offline-mirror", key) && folder != root && path != "false" => {
                        folder.join(path).display().to_string().into()
                    }
                    _ => value.clone(),
                };
            }
        }
    }
    Ok(all)
}

/// Reads Yarn's settings, puts them in npm's terms, and keeps them in the setup for [`of`].
pub(super) fn configure(setup: &mut Setup) -> Result<()> {
    setup.switch_to_lock_tool("1.22.22");
    let root = setup.config.root.clone();
    let config = &mut setup.config;
    for folder in root.ancestors().skip(1) {
        config.add_beneath(&folder.join(".npmrc"))?;
    }
    config.drop_npm_only_settings(SHARED_WITH_NPM);
    // Yarn has defaults of its own for these, which beat an `.npmrc`.
    config.values.retain(|key, _| !has_word("bin-links ignore-scripts", key) || config.inherited.contains(key));
    let mut all = read_files(&root)?;
    // A `.yarnrc` may also have registries and credentials, under npm's names.
    if let Some(all) = all.as_object_mut() {
        for key in Vec::from_iter(all.keys().filter(|key| key.starts_with(['@', '/', '_'])).cloned()) {
            config.set(&key, &all.remove(&key).unwrap_or_default());
        }
    }
    setup.warnings.extend(SETTINGS.validate(&mut all));
    for key in SHARED_WITH_NPM.split(' ') {
        // `npm_config_*` beats a `.yarnrc`.
        if !config.inherited.contains(key) {
            config.set(key, &all[key]);
        }
    }
    let by_variable = config::from_environment("yarn_");
    for key in SETTINGS.significant() {
        if let Some(text) = by_variable.get(&kebab_case(key)).and_then(|list| list.last()) {
            all[key] = text.as_str().into();
            if has_word(SHARED_WITH_NPM, key) {
                config.set(key, &all[key]);
            }
        }
    }
    for (yarn_key, npm_key, value) in SWITCHES {
        if all[yarn_key] == "true" {
            config.set(npm_key, &value.into());
        }
    }
    narrow_logins(config);
    setup.manifest.0["yarnrc"] = all;
    Ok(())
}

/// Turns the credentials into logins as Yarn uses them. Yarn logs in only for packages that have a scope, unless
/// `always-auth` is set. A credential that names no registry is for each registry that has no credential of its own.
fn narrow_logins(config: &mut Npmrc) {
    let mut logins = Vec::new();
    if let Some(secret) = Secret::in_npms_fields(|field| config.get(field)) {
        let registries = config.keys().filter(|key| *key == "registry" || key.ends_with(":registry"));
        let mut places = Vec::from_iter(registries.filter_map(|key| config.get(key)).map(place_of));
        if config.get("registry").is_none() {
            places.push(DEFAULT_REGISTRY.into());
        }
        logins.extend(places.into_iter().map(|place| Login { place, audience: Audience::All, secret: secret.clone() }));
    }
    logins.extend(config.all_logins());
    for login in &mut logins {
        let keys =
            [format!("{}:always-auth", login.place), format!("{}:always-auth", login.place.trim_end_matches('/'))];
        if !config.is_on("always-auth") && !keys.iter().any(|key| config.is_on(key)) {
            login.audience = Audience::AnyScope;
        }
    }
    config.values.retain(|key, _| !key.starts_with("//") || key.ends_with("file"));
    config.logins = logins;
}
