//! pnpm's `configDependencies`: packages that bring patches, lists of allowed builds and hooks. They
//! are fetched before the lock is read, since those shape the plan.

use serde_json::Value;

use super::read::RELOCK;
use super::{builds, settings};
use crate::basics::digest::Digest;
use crate::basics::text;
use crate::error::{Code, Error, Result};
use crate::node::entry::Entry;
use crate::node::json;
use crate::node::locks::Setup;
use crate::node::registry::Registries;
use crate::node::yaml::{self, as_text, entries, words};
use crate::plan::{Package, RelPath};

const FOLDER: &str = "node_modules/.pnpm-config";
/// The hooks that have a say in a frozen install. The others only shape a new lock.
const HOOKS: [&str; 4] = ["updateConfig", "fetchers", "importPackage", "preResolution"];

fn unserved(message: String) -> Error {
    Error::new(Code::NpmUnsupported, message).only_ours().hint("install with pnpm itself")
}

/// pnpm 10 has `VERSION+INTEGRITY` in the setting, and later ones a document of their own in the lock.
pub(super) fn find(setup: &Setup, registries: &mut Registries<'_>) -> Result<Vec<(RelPath, Package)>> {
    let wanted = &settings::of(setup)["configDependencies"];
    if entries(wanted).next().is_none() {
        return Ok(Vec::new());
    }
    let source = json::read_text(&setup.lock.path, text::MAX_LOCK)?.unwrap_or_default();
    let first = source.split_once("\n---").map_or("", |(first, _)| first);
    let locked = yaml::parse(&setup.lock.path, first, RELOCK)?;
    let mut packages = Vec::new();
    for (name, spec) in entries(wanted) {
        let written = as_text(spec.get("integrity").unwrap_or(spec)).unwrap_or_default();
        let in_lock = || {
            let dependency = &locked["importers"]["."]["configDependencies"][name];
            let version = as_text(&dependency["version"])
                .filter(|_| as_text(&dependency["specifier"]) == Some(written.clone()))?;
            let key = format!("{name}@{version}");
            let has_dependencies = entries(&locked["snapshots"][&key]).next().is_some();
            Some((version, locked["packages"][&key]["resolution"].clone())).filter(|_| !has_dependencies)
        };
        let in_setting = written.split_once('+').map(|(version, integrity)| {
            (version.to_owned(), serde_json::json!({ "integrity": integrity, "tarball": spec["tarball"] }))
        });
        let unpinned = || unserved(format!("the config dependency `{name}` is not locked as one plain package"));
        let (version, resolution) = in_setting.or_else(in_lock).ok_or_else(unpinned)?;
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
                source,
            };
            Some((entry.folder.parse().ok()?, package))
        };
        packages.push(package().ok_or_else(unpinned)?);
    }
    Ok(packages)
}

/// Takes from those packages the files that the settings name.
pub(super) fn configure(setup: &mut Setup, read: &dyn Fn(&str) -> Option<String>) -> Result<()> {
    let pnpmfiles = find_pnpmfiles(setup, read)?;
    let all = settings::of(setup);
    let named =
        entries(&all["patchedDependencies"]).filter_map(|(_, path)| path.as_str()).chain(builds::list_file(setup));
    let mut files = serde_json::Map::new();
    for path in named.filter(|path| path.contains("node_modules/")) {
        let text = read(path.trim_start_matches("./"));
        files.insert(path.into(), text.ok_or_else(|| unserved(format!("{path} is in no config dependency")))?.into());
    }
    setup.manifest.0["pnpmFiles"] = files.into();
    setup.manifest.0["pnpmHooks"] = pnpmfiles.into();
    builds::configure(setup)
}

/// The text of one of those files.
pub(super) fn file<'a>(setup: &'a Setup, path: &str) -> Option<&'a str> {
    setup.manifest.0["pnpmFiles"][path].as_str()
}

/// The files of hooks that pnpm would load.
pub(super) fn pnpmfiles(setup: &Setup) -> Vec<String> {
    words(&setup.manifest.0["pnpmHooks"]).unwrap_or_default()
}

/// Refuses one whose hooks have a say in the install.
fn find_pnpmfiles(setup: &Setup, read: &dyn Fn(&str) -> Option<String>) -> Result<Vec<String>> {
    let all = settings::of(setup);
    let named = |value: &Value| as_text(value).map(|path| vec![path]).or(words(value));
    let own = named(&all["pnpmfile"]).unwrap_or(vec![".pnpmfile.cjs".into(), ".pnpmfile.mjs".into()]);
    let plugins = entries(&all["configDependencies"]).map(|(name, _)| name).filter(|name| name.contains("plugin-"));
    let plugins = plugins.flat_map(|name| ["cjs", "mjs"].map(|kind| format!("{FOLDER}/{name}/pnpmfile.{kind}")));
    let candidates = named(&all["globalPnpmfile"]).unwrap_or_default().into_iter().chain(plugins).chain(own);
    let mut found = Vec::new();
    for path in candidates.filter(|_| all["ignorePnpmfile"] != true) {
        let text = match path.contains(FOLDER) {
            true => read(path.trim_start_matches("./")),
            false => json::read_text(&setup.config.resolve("", &path), text::MAX_LOCK)?,
        };
        let Some(text) = text else { continue };
        if let Some(hook) = HOOKS.iter().find(|hook| text.contains(*hook)) {
            return Err(unserved(format!("{path} has the hook `{hook}`, which only pnpm can run")));
        }
        found.push(path);
    }
    Ok(found)
}
