//! Yarn 1's settings: the `.npmrc` and `.yarnrc` of the home folder and of each above the project, then `YARN_*`.

use std::path::{Path, PathBuf};

use serde_json::{Value, json};

use super::table::SETTINGS;
use crate::error::Result;
use crate::node::locks::Setup;
use crate::node::locks::tool_settings::{has_word, kebab_case};
use crate::node::locks::yarn::syntax;
use crate::node::login::{Login, Secret};
use crate::node::{Npmrc, config, json};
use crate::registry::net::Audience;

/// Those that mean the same to npm.
const LIKE_NPMS: &str =
    "always-auth bin-links cafile https-proxy ignore-scripts production proxy registry script-shell strict-ssl";

pub(super) fn of(setup: &Setup) -> &Value {
    &setup.manifest.0["yarnrc"]
}

/// The folder that Yarn keeps a copy of each archive in.
pub(super) fn offline_mirror(setup: &Setup) -> Option<PathBuf> {
    of(setup)["yarn-offline-mirror"].as_str().filter(|path| *path != "false").map(|path| setup.config.resolve("", path))
}

/// `--flag` and `--install.flag` are the install's. `None` for another command's flag, or a script's variable.
fn name(key: &str) -> Option<&str> {
    let name = ["--install.", "--*.", "--"].into_iter().find_map(|start| key.strip_prefix(start)).unwrap_or(key);
    let is_anothers = name.starts_with("env.") || key == "env" || (key.starts_with("--") && name.contains('.'));
    Some(name).filter(|_| !is_anothers)
}

fn read_files(root: &Path) -> Result<Value> {
    let mut all = json!({});
    let mut folders = Vec::from_iter(root.ancestors().map(Path::to_owned).chain(config::home()));
    while let Some(folder) = folders.pop() {
        let path = folder.join(".yarnrc");
        for (keys, value) in syntax::parse(&path, &json::read_settings(&path)?, "correct the file")? {
            for key in keys.iter().filter_map(|key| name(key)) {
                all[key] = match value.as_str() {
                    // A path is meant from its file's folder.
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

pub(super) fn configure(setup: &mut Setup) -> Result<()> {
    setup.switch_to_lock_tool("1.22.22");
    let root = setup.config.root.clone();
    let config = &mut setup.config;
    for folder in root.ancestors().skip(1) {
        config.add_beneath(&folder.join(".npmrc"))?;
    }
    config.drop_npm_only_settings(LIKE_NPMS);
    // Yarn has defaults of its own for these, which beat an `.npmrc`.
    config.values.retain(|key, _| !has_word("bin-links ignore-scripts", key) || config.inherited.contains(key));
    let mut all = read_files(&root)?;
    // Registries and credentials may be there too, under npm's names.
    if let Some(all) = all.as_object_mut() {
        for key in Vec::from_iter(all.keys().filter(|key| key.starts_with(['@', '/', '_'])).cloned()) {
            config.set(&key, &all.remove(&key).unwrap_or_default());
        }
    }
    setup.warnings.extend(SETTINGS.validate(&mut all));
    for key in LIKE_NPMS.split(' ').filter(|key| !config.inherited.contains(*key)).collect::<Vec<_>>() {
        config.set(key, &all[key]);
    }
    let by_variable = config::from_environment("yarn_");
    for key in SETTINGS.significant() {
        if let Some(text) = by_variable.get(&kebab_case(key)).and_then(|list| list.last()) {
            all[key] = text.as_str().into();
            if has_word(LIKE_NPMS, key) {
                config.set(key, &all[key]);
            }
        }
    }
    for (own, npms, value) in
        [("ignore-optional", "optional", false), ("no-bin-links", "bin-links", false), ("prod", "production", true)]
    {
        if all[own] == "true" {
            config.set(npms, &value.into());
        }
    }
    narrow_logins(config);
    setup.manifest.0["yarnrc"] = all;
    Ok(())
}

/// Yarn logs in only for packages that have a scope, unless `always-auth` is set. A credential that
/// names no registry is for each that has none.
fn narrow_logins(config: &mut Npmrc) {
    let mut logins = Vec::new();
    if let Some(secret) = Secret::in_npms_fields(|field| config.get(field)) {
        let registries = config.keys().filter(|key| *key == "registry" || key.ends_with(":registry"));
        let mut places = Vec::from_iter(registries.filter_map(|key| config.get(key)).map(crate::node::login::place_of));
        if config.get("registry").is_none() {
            places.push(crate::node::login::DEFAULT_REGISTRY.into());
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
