//! Refuses a lock that was made for other manifests or settings, as `pnpm install --frozen-lockfile` does.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::Value;

use super::read::{Lock, Patches, RELOCK, SECTIONS};
use super::{config_packages, names, settings};
use crate::error::{Code, Error, Result};
use crate::node::entry::Patch;
use crate::node::layout::isolated;
use crate::node::locks::Setup;
use crate::node::origin::split_spec;
use crate::node::workspaces::Member;
use crate::node::yaml::{as_text, entries, words};
use crate::node::{MANIFEST, Manifest};
use crate::registry::address::without_password;

/// A mapping in a form that can be compared, and shown in a message.
type Texts = BTreeMap<String, String>;

/// The entries of a mapping whose values are strings or numbers.
fn texts(value: &Value) -> Texts {
    entries(value).filter_map(|(key, value)| Some((key.clone(), as_text(value)?))).collect()
}

/// The `specifier` of each dependency in a section or a catalog of the lock.
fn specifiers(section: &Value) -> Texts {
    entries(section).filter_map(|(name, locked)| Some((name.clone(), as_text(&locked["specifier"])?))).collect()
}

fn out_of_sync(message: String) -> Error {
    Error::new(Code::NodeOutOfSync, message).hint(RELOCK)
}

/// Fails at the first key that `wanted` and `locked` disagree on. `what` names the source of `wanted` in the message.
fn compare(what: &dyn std::fmt::Display, wanted: &Texts, locked: &Texts) -> Result<()> {
    let Some(key) = wanted.keys().chain(locked.keys()).find(|key| wanted.get(*key) != locked.get(*key)) else {
        return Ok(());
    };
    let show = |texts: &Texts| texts.get(key).map_or("nothing".into(), |text| without_password(text));
    Err(out_of_sync(format!("{what} has {} for `{key}`, and the lock has {}", show(wanted), show(locked))))
}

/// Compares the lock with the settings, the catalogs, the overrides and the manifests.
pub(super) fn check(lock: &Lock, setup: &Setup, members: &[Member]) -> Result<()> {
    let all = settings::of(setup);
    let file = &lock.file;
    for (key, by_default) in [("autoInstallPeers", true), ("excludeLinksFromLockfile", false)] {
        let wanted = all[key].as_bool().unwrap_or(by_default);
        if file["settings"][key].as_bool().is_some_and(|locked| locked != wanted) {
            return Err(out_of_sync(format!("`{key}` is {wanted}, and the lock was made with the opposite")));
        }
    }
    let has_extensions = entries(&all["packageExtensions"]).next().is_some();
    let had_extensions = !file["packageExtensionsChecksum"].is_null();
    if has_extensions != had_extensions {
        return Err(out_of_sync("`packageExtensions` has changed since the lock was made".into()));
    }
    let ignored = |of: &Value| {
        words(&of["ignoredOptionalDependencies"]).into_iter().flatten().map(|name| (name, "an entry".into())).collect()
    };
    compare(&"`ignoredOptionalDependencies`", &ignored(all), &ignored(file))?;
    for (name, catalog) in entries(&file["catalogs"]) {
        let locked = specifiers(catalog);
        let mut wanted = texts(&all["catalogs"][name]);
        wanted.retain(|name, _| locked.contains_key(name));
        compare(&format_args!("the catalog `{name}`"), &wanted, &locked)?;
    }
    // A pnpmfile's hooks may have changed the overrides and the manifests, and mochi does not run them.
    if file["pnpmfileChecksum"].is_null() {
        check_overrides(lock, setup)?;
        for folder in members.iter().map(|member| member.folder.as_str()).chain(["."]) {
            check_project(lock, setup, folder)?;
        }
    }
    Ok(())
}

/// The package that an override's key, such as `parent@1>name@>=2`, is for. A `>` after `@`, `|` or a space belongs
/// to a range, and does not end a parent.
fn overridden_name(key: &str) -> &str {
    let divider = key.match_indices('>').find(|&(at, _)| !key[..at].ends_with(['@', '|', ' ']));
    split_spec(divider.map_or(key, |(at, _)| &key[at + 1..])).0
}

fn check_overrides(lock: &Lock, setup: &Setup) -> Result<()> {
    let all = settings::of(setup);
    let locked = texts(&lock.file["overrides"]);
    let resolve_reference = |(key, spec): (String, String)| {
        let name = overridden_name(&key);
        let resolved = match (spec.strip_prefix('$'), spec.strip_prefix("catalog:")) {
            (Some(name), _) => setup.manifest.wanted(name).map(str::to_owned),
            (_, Some(catalog)) => as_text(&all["catalogs"][if catalog.is_empty() { "default" } else { catalog }][name]),
            _ => None,
        };
        // Versions of pnpm differ in whether they lock a reference as it is written, or what it stands for.
        let is_locked_as_written = locked.get(&key) == Some(&spec);
        let spec = if is_locked_as_written { spec } else { resolved.unwrap_or(spec) };
        (key, spec)
    };
    // Versions of pnpm differ in whether `resolutions` counts, so only those that the lock has are compared.
    let mut wanted = texts(&setup.manifest.0["resolutions"]);
    wanted.retain(|key, _| locked.contains_key(key));
    wanted.extend(texts(&all["overrides"]));
    compare(&"`overrides`", &wanted.into_iter().map(resolve_reference).collect(), &locked)
}

/// Compares the manifest in `folder` with its importer in the lock.
fn check_project(lock: &Lock, setup: &Setup, folder: &str) -> Result<()> {
    let all = settings::of(setup);
    let path = setup.config.resolve("", folder);
    let manifest = Manifest::load(&path)?.0;
    let importer = &lock.file["importers"][folder];
    let overrides = texts(&lock.file["overrides"]);
    let overridden = BTreeSet::from_iter(overrides.keys().map(|key| overridden_name(key)));
    // Each text is a spec with its section, so that a move to another section is a difference too.
    let mut wanted = Texts::new();
    let mut locked = Texts::new();
    if all["autoInstallPeers"] != false {
        for (name, spec) in texts(&manifest["peerDependencies"]) {
            // pnpm may leave an optional peer out of the lock.
            let is_optional = manifest["peerDependenciesMeta"][&name]["optional"] == true;
            if !is_optional || !importer["dependencies"][&name].is_null() {
                wanted.insert(name, format!("{spec} in `dependencies`"));
            }
        }
    }
    // Where a name is in several sections, the one that comes first in `SECTIONS` counts.
    for (section, _) in SECTIONS.into_iter().rev() {
        let in_section = |(name, spec)| (name, format!("{spec} in `{section}`"));
        locked.extend(specifiers(&importer[section]).into_iter().map(in_section));
        wanted.extend(texts(&manifest[section]).into_iter().map(in_section));
    }
    let ignored = words(&all["ignoredOptionalDependencies"]).unwrap_or_default();
    wanted.retain(|name, spec| {
        let is_excluded_link = all["excludeLinksFromLockfile"] == true && spec.starts_with("link:");
        let is_ignored = spec.ends_with("`optionalDependencies`") && isolated::matches(&ignored, name);
        let is_removed_by_override = overrides.get(name).is_some_and(|spec| spec == "-");
        locked.contains_key(name) || !(is_excluded_link || is_ignored || is_removed_by_override)
    });
    // For an overridden dependency the lock has what the override made of it, and not the manifest's spec.
    let is_from_override =
        |text: &str| text.contains(':') || overrides.values().any(|spec| text.starts_with(&format!("{spec} in ")));
    for (name, spec) in &mut wanted {
        if overridden.contains(name.as_str())
            && let Some(locked_spec) = locked.get(name)
            && is_from_override(locked_spec)
        {
            spec.clone_from(locked_spec);
        }
    }
    compare(&path.join(MANIFEST).display(), &wanted, &locked)
}

/// Loads the project's patches. Refuses a patch that has changed since the lock was made.
pub(super) fn patches(lock: &Lock, setup: &Setup) -> Result<Patches> {
    let hash_of = |value: &Value| as_text(value.get("hash").unwrap_or(value));
    let locked = Texts::from_iter(
        entries(&lock.file["patchedDependencies"]).filter_map(|(key, patch)| Some((key.clone(), hash_of(patch)?))),
    );
    let mut wanted = Texts::new();
    let mut patches = Patches::new();
    for (key, file) in texts(&settings::of(setup)["patchedDependencies"]) {
        let patch = match config_packages::file(setup, &file) {
            Some(text) => Patch { file, text: text.into(), is_builtin: false },
            None => Patch::load(&setup.config.root, &file, &key)?,
        };
        let text = patch.text.replace("\r\n", "\n");
        // A hash that is shorter than a SHA-256 in hex is from pnpm 9 or earlier.
        let is_md5 = locked.get(&key).is_some_and(|hash| hash.len() < 64);
        let hash = if is_md5 { names::md5_base32(text.as_bytes()) } else { names::sha256_hex(text.as_bytes()) };
        wanted.insert(key, hash.clone());
        patches.insert(hash, patch.into());
    }
    compare(&"`patchedDependencies`", &wanted, &locked)?;
    Ok(patches)
}
