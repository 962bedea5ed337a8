//! bun's settings: `.npmrc`, then the user's `.bunfig.toml`, then the project's `bunfig.toml`.

use std::path::PathBuf;

use serde_json::{Value, json};

use crate::basics::density::Syntax;
use crate::basics::environment;
use crate::basics::text;
use crate::error::{Code, Error, Result};
use crate::node::layout::isolated::Hoisting;
use crate::node::locks::Setup;
use crate::node::locks::foreign::{Terms, overlay, rewrite};
use crate::node::yaml::{entries, words};
use crate::node::{config, json};

pub(super) fn of(setup: &Setup) -> &Value {
    &setup.manifest.0["bunfig"]
}

pub(super) fn configure(setup: &mut Setup) -> Result<()> {
    let user = environment::get("XDG_CONFIG_HOME").map(PathBuf::from).or_else(config::home);
    let mut all = json!({});
    for path in
        user.map(|folder| folder.join(".bunfig.toml")).into_iter().chain([setup.config.root.join("bunfig.toml")])
    {
        let source = json::read_settings(&path)?;
        Syntax::TOML.refuse_if_too_dense(&path, &source)?;
        // Not the parser's own display, which quotes a line that may hold a token.
        let mut file: Value = toml::from_str(&source).map_err(|error| {
            let offset = error.span().unwrap_or_default().start;
            let (line, why) =
                text::unseen_cause(&source, offset).unwrap_or((text::position(&source, offset).0, error.message()));
            Error::new(Code::NpmLockUnreadable, format!("{}:{line}: {why}", path.display())).hint("correct the file")
        })?;
        overlay(&mut all, Some(file["install"].take()).filter(Value::is_object).unwrap_or_default());
    }
    rewrite(&mut all, &|text| text.strip_prefix('$').and_then(|name| environment::text(name)).unwrap_or(text.into()));
    overlay(&mut all["registry"], environment::text("BUN_CONFIG_REGISTRY").into());

    let mut terms = Terms::default();
    let scopes =
        entries(&all["scopes"]).map(|(scope, it)| (format!("@{}:registry", scope.trim_start_matches('@')), it));
    let usual = all["registry"].get("url").unwrap_or(&all["registry"]).as_str();
    for (key, registry) in scopes.chain([("registry".into(), &all["registry"])]) {
        let url = registry.get("url").unwrap_or(registry);
        let login = registry["username"]
            .as_str()
            .zip(registry["password"].as_str())
            .map(|(name, word)| format!("{name}:{word}"));
        terms.set(&key, url);
        terms.authorize(url.as_str().or(usual), registry["token"].as_str(), login.as_deref());
    }
    for (key, own) in
        [("cafile", "cafile"), ("ca", "ca"), ("ignore-scripts", "ignoreScripts"), ("production", "production")]
    {
        terms.set(key, &all[own]);
    }
    let omitted = Vec::from_iter(["dev", "optional", "peer"].into_iter().filter(|kind| all[kind] == false));
    terms.set("omit", &(!omitted.is_empty()).then_some(omitted).into());
    terms.apply(setup, "1.0.0");
    let trusted = words(&setup.manifest.0["trustedDependencies"]).unwrap_or_default();
    setup.script_rules = trusted.into_iter().map(|name| (name, true)).collect();
    setup.manifest.0["bunfig"] = all;
    Ok(())
}

pub(super) fn is_isolated(setup: &Setup, by_default: bool) -> bool {
    let named =
        of(setup)["linker"].as_str().or(setup.config.get("node-linker")).or(setup.config.get("install-strategy"));
    named.map_or(by_default, |linker| matches!(linker, "isolated" | "linked"))
}

pub(super) fn hoisting(setup: &Setup) -> Hoisting {
    let patterns =
        |own, npms| words(&of(setup)[own]).or(Some(setup.config.all(npms).to_vec()).filter(|it| !it.is_empty()));
    Hoisting {
        private: patterns("hoistPattern", "hoist-pattern").unwrap_or(vec!["*".into()]),
        public: patterns("publicHoistPattern", "public-hoist-pattern").unwrap_or_default(),
        ..Hoisting::default()
    }
}
