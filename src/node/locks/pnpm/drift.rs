//! Refuses a lock that was made for other manifests or settings, as `pnpm install --frozen-lockfile` does.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::Value;

use super::read::{Lock, Patches, RELOCK, SECTIONS};
use super::{config_packages, names, settings};
use crate::error::{Code, Error, Result};
use crate::node::entry::Patch;
use crate::node::locks::Setup;
use crate::node::origin::split_spec;
use crate::node::workspaces::Member;
use crate::node::yaml::{as_text, entries, words};
use crate::node::{MANIFEST, Manifest};
use crate::registry::address::without_password;

type Texts = BTreeMap<String, String>;

fn texts(value: &Value) -> Texts {
    entries(value).filter_map(|(key, value)| Some((key.clone(), as_text(value)?))).collect()
}

fn stale(message: String) -> Error {
    Error::new(Code::NpmOutOfSync, message).hint(RELOCK)
}

/// Fails with the first key that they disagree on. `what` has the wanted ones.
fn compare(what: &dyn std::fmt::Display, wanted: &Texts, locked: &Texts) -> Result<()> {
    wanted.keys().chain(locked.keys()).find(|key| wanted.get(*key) != locked.get(*key)).map_or(Ok(()), |key| {
        let [wanted, locked] =
            [wanted, locked].map(|all| all.get(key).map_or("nothing".into(), |it| without_password(it)));
        Err(stale(format!("{what} has {wanted} for `{key}`, and the lock has {locked}")))
    })
}

pub(super) fn check(lock: &Lock, setup: &Setup, members: &[Member]) -> Result<()> {
    let (all, file) = (settings::of(setup), &lock.file);
    for (key, by_default) in [("autoInstallPeers", true), ("excludeLinksFromLockfile", false)] {
        let wanted = all[key].as_bool().unwrap_or(by_default);
        if file["settings"][key].as_bool().is_some_and(|locked| locked != wanted) {
            return Err(stale(format!("`{key}` is {wanted}, and the lock was made with the opposite")));
        }
    }
    if entries(&all["packageExtensions"]).next().is_some() == file["packageExtensionsChecksum"].is_null() {
        return Err(stale("`packageExtensions` has changed since the lock was made".into()));
    }
    let ignored = |of: &Value| {
        words(&of["ignoredOptionalDependencies"]).into_iter().flatten().map(|name| (name, "an entry".into())).collect()
    };
    compare(&"`ignoredOptionalDependencies`", &ignored(all), &ignored(file))?;
    for (name, catalog) in entries(&file["catalogs"]) {
        let locked = Texts::from_iter(
            entries(catalog).filter_map(|(name, it)| Some((name.clone(), as_text(&it["specifier"])?))),
        );
        let mut wanted = texts(&all["catalogs"][name]);
        wanted.retain(|name, _| locked.contains_key(name));
        compare(&format_args!("the catalog `{name}`"), &wanted, &locked)?;
    }
    // Hooks may have changed any of what follows, and we do not run them.
    if file["pnpmfileChecksum"].is_null() {
        check_overrides(lock, setup)?;
        for folder in members.iter().map(|member| member.folder.as_str()).chain(["."]) {
            check_project(lock, setup, folder)?;
        }
    }
    Ok(())
}

/// The package that a key such as `parent@1>name@>=2` is for. A `>` after `@`, `|` or a space is a range's.
fn overridden_name(key: &str) -> &str {
    let divider = key.match_indices('>').find(|&(at, _)| !key[..at].ends_with(['@', '|', ' ']));
    split_spec(divider.map_or(key, |(at, _)| &key[at + 1..])).0
}

fn check_overrides(lock: &Lock, setup: &Setup) -> Result<()> {
    let (all, locked) = (settings::of(setup), texts(&lock.file["overrides"]));
    let meant = |(key, spec): (String, String)| {
        let name = overridden_name(&key);
        let other = match (spec.strip_prefix('$'), spec.strip_prefix("catalog:")) {
            (Some(name), _) => setup.manifest.wanted(name).map(str::to_owned),
            (_, Some(catalog)) => as_text(&all["catalogs"][if catalog.is_empty() { "default" } else { catalog }][name]),
            _ => None,
        };
        // Versions of pnpm differ in whether they write what a reference means.
        let spec = other.filter(|_| locked.get(&key) != Some(&spec)).unwrap_or(spec);
        (key, spec)
    };
    // So do they in whether `resolutions` counts.
    let mut wanted = texts(&setup.manifest.0["resolutions"]);
    wanted.retain(|key, _| locked.contains_key(key));
    wanted.extend(texts(&all["overrides"]));
    compare(&"`overrides`", &wanted.into_iter().map(meant).collect(), &locked)
}

fn check_project(lock: &Lock, setup: &Setup, folder: &str) -> Result<()> {
    let (all, path) = (settings::of(setup), setup.config.resolve("", folder));
    let (manifest, importer) = (Manifest::load(&path)?.0, &lock.file["importers"][folder]);
    let overrides = texts(&lock.file["overrides"]);
    let overridden = BTreeSet::from_iter(overrides.keys().map(|key| overridden_name(key)));
    let (mut wanted, mut locked) = (Texts::new(), Texts::new());
    let has_peers = all["autoInstallPeers"] != false;
    let peers = texts(&manifest["peerDependencies"]).into_iter().filter(|_| has_peers);
    wanted.extend(peers.map(|(name, spec)| (name, format!("{spec} in `dependencies`"))));
    // pnpm leaves some peers out.
    wanted.retain(|name, _| {
        !importer["dependencies"][name].is_null() || manifest["peerDependenciesMeta"][name]["optional"] != true
    });
    // Of a name's sections, the last of these counts.
    for (section, _) in SECTIONS.into_iter().rev() {
        let specs =
            entries(&importer[section]).filter_map(|(name, it)| Some((name.clone(), as_text(&it["specifier"])?)));
        let in_section = |(name, spec)| (name, format!("{spec} in `{section}`"));
        locked.extend(specs.map(in_section));
        wanted.extend(texts(&manifest[section]).into_iter().map(in_section));
    }
    let ignored = words(&all["ignoredOptionalDependencies"]).unwrap_or_default();
    wanted.retain(|name, spec| {
        let is_unlisted = (all["excludeLinksFromLockfile"] == true && spec.starts_with("link:"))
            || (spec.ends_with("`optionalDependencies`") && crate::node::layout::isolated::matches(&ignored, name));
        locked.contains_key(name) || !(is_unlisted || overrides.get(name).is_some_and(|spec| spec == "-"))
    });
    // The lock has what an override made of it.
    for (name, spec) in wanted.iter_mut().filter(|(name, _)| overridden.contains(name.as_str())) {
        let is_overrides =
            |it: &&String| it.contains(':') || overrides.values().any(|spec| it.starts_with(&format!("{spec} in ")));
        locked.get(name).filter(is_overrides).inspect(|locked| spec.clone_from(locked));
    }
    compare(&path.join(MANIFEST).display(), &wanted, &locked)
}

/// Refuses those that have changed since the lock was made.
pub(super) fn patches(lock: &Lock, setup: &Setup) -> Result<Patches> {
    let hash_of = |value: &Value| as_text(value.get("hash").unwrap_or(value));
    let locked = Texts::from_iter(
        entries(&lock.file["patchedDependencies"]).filter_map(|(key, it)| Some((key.clone(), hash_of(it)?))),
    );
    let (mut wanted, mut patches) = (Texts::new(), Patches::new());
    for (key, file) in texts(&settings::of(setup)["patchedDependencies"]) {
        let patch = match config_packages::file(setup, &file) {
            Some(text) => Patch { file, text: text.into(), is_builtin: false },
            None => Patch::load(&setup.config.root, &file, &key)?,
        };
        let hash = if locked.get(&key).is_some_and(|hash| hash.len() < 64) { names::old_hash } else { names::hash };
        let hash = hash(patch.text.replace("\r\n", "\n").as_bytes());
        wanted.insert(key, hash.clone());
        patches.insert(hash, patch.into());
    }
    compare(&"`patchedDependencies`", &wanted, &locked).map(|()| patches)
}
