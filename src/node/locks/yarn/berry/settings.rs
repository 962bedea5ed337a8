//! Yarn's settings: the `.yarnrc.yml` of the home folder and of each above the project, then `YARN_*`.

use std::path::Path;

use serde_json::{Value, json};

use crate::basics::environment;
use crate::error::{Code, Error, Result};
use crate::node::locks::Setup;
use crate::node::locks::foreign::{Terms, overlay, rewrite};
use crate::node::yaml::{self, entries};
use crate::node::{config, json};

/// Each with npm's name for it.
const LIKE_NPMS: [(&str, &str); 6] = [
    ("npmRegistryServer", "registry"),
    ("caFilePath", "cafile"),
    ("httpsCaFilePath", "cafile"),
    ("enableStrictSsl", "strict-ssl"),
    ("httpProxy", "proxy"),
    ("httpsProxy", "https-proxy"),
];

pub(super) fn of(setup: &Setup) -> &Value {
    &setup.manifest.0["yarnrc"]
}

/// `${NAME}`, `${NAME-if unset}` and `${NAME:-if empty}`.
fn expand(mut rest: &str) -> String {
    let mut expanded = String::new();
    while let Some((before, after)) = rest.split_once("${")
        && let Some((inside, after)) = after.split_once('}')
    {
        let (name, fallback) = inside.split_once('-').unwrap_or((inside, ""));
        let value = environment::text(name.trim_end_matches(':')).filter(|it| !it.is_empty() || !name.ends_with(':'));
        expanded.extend([before, value.as_deref().unwrap_or(fallback)]);
        rest = after;
    }
    expanded + rest
}

pub(super) fn configure(setup: &mut Setup) -> Result<()> {
    let mut all = json!({});
    let mut folders = Vec::from_iter(setup.config.root.ancestors().map(Path::to_owned).chain(config::home()));
    while let Some(path) = folders.pop().map(|folder| folder.join(".yarnrc.yml")) {
        let file = yaml::parse(&path, &json::read_settings(&path)?, "correct the file")?;
        if !file.is_object() && !file.is_null() {
            return Err(Error::new(Code::NpmLockUnreadable, format!("{} holds no settings", path.display()))
                .hint("correct the file"));
        }
        overlay(&mut all, file);
    }
    rewrite(&mut all, &expand);
    for key in
        LIKE_NPMS.map(|it| it.0).into_iter().chain(["nodeLinker", "nmHoistingLimits", "npmAuthToken", "npmAuthIdent"])
    {
        let name =
            key.chars().flat_map(|c| c.is_ascii_uppercase().then_some('_').into_iter().chain([c.to_ascii_uppercase()]));
        overlay(&mut all[key], environment::text(format!("YARN_{}", String::from_iter(name))).into());
    }

    let (mut terms, usual) = (Terms::default(), all["npmRegistryServer"].as_str());
    LIKE_NPMS.into_iter().for_each(|(own, npms)| terms.set(npms, &all[own]));
    ["os", "cpu", "libc"].into_iter().for_each(|key| terms.set(key, &all["supportedArchitectures"][key]));
    entries(&all["npmScopes"])
        .for_each(|(scope, it)| terms.set(&format!("@{scope}:registry"), &it["npmRegistryServer"]));
    let registries = entries(&all["npmRegistries"]).map(|(url, it)| (Some(url.as_str()), it));
    let scopes = entries(&all["npmScopes"]).map(|(_, it)| (it["npmRegistryServer"].as_str().or(usual), it));
    for (url, holder) in [(usual, &all)].into_iter().chain(registries).chain(scopes) {
        terms.authorize(url, holder["npmAuthToken"].as_str(), holder["npmAuthIdent"].as_str());
    }
    terms.apply(setup, "4.0.0");
    let built = entries(&setup.manifest.0["dependenciesMeta"])
        .filter_map(|(spec, it)| Some((spec.clone(), it["built"].as_bool()?)));
    setup.script_rules = built.collect();
    setup.manifest.0["yarnrc"] = all;
    Ok(())
}
