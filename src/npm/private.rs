//! Which packages need a private, writable copy.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::path::{Path, PathBuf};

use super::origin::{Origin, split_spec};
use super::{Lockfile, Manifest, Scripts, graph};
use crate::basics::digest::{Blake3, Key};
use crate::plan::{Place, Plan, RelPath};

/// They write beside themselves when they run, or load what was written there.
const WRITERS: &[&str] = &["prisma", "@prisma/client", "@prisma/engines", "electron"];

/// The top-level package that a folder is, or is nested in.
pub(crate) fn top_of(mut folder: &str) -> &str {
    while let Some((holder, _)) = graph::split(folder).filter(|(holder, _)| !graph::is_source(holder)) {
        folder = holder;
    }
    folder
}

/// Whether the place has that name, as a package or as an alias.
pub(crate) fn is_named(plan: &Plan, place: &Place, name: &str) -> bool {
    graph::split(place.path.as_str())
        .is_some_and(|(_, alias)| alias == name || plan.package(place.package).name.as_str() == name)
}

/// What is known before the store is asked.
#[derive(Default)]
pub(crate) struct Reasons {
    names: BTreeSet<String>,
    folders: BTreeSet<String>,
    /// By package name. A changed patch needs a fresh copy to apply to.
    patches: HashMap<String, Blake3>,
}

impl Reasons {
    pub(crate) fn new(root: &Path, manifest: &Manifest, lock: &Lockfile, scripts: &Scripts) -> Self {
        // These cannot be fetched again by their hash.
        let is_local =
            |text: &str| !text.starts_with("http") && matches!(Origin::of(text), Origin::Git(_) | Origin::File(_));
        let local = lock.packages.iter().filter(|(_, entry)| entry.resolved.as_deref().is_some_and(is_local));
        let meta = manifest.0["dependenciesMeta"].as_object().into_iter().flatten();
        let marked = meta.filter(|(_, meta)| meta["unplugged"] == true).map(|(spec, _)| split_spec(spec).0);
        let mut reasons = Self {
            names: marked.chain(WRITERS.iter().copied()).map(str::to_owned).collect(),
            folders: scripts
                .allowed
                .iter()
                .map(|scripted| scripted.folder.to_string())
                .chain(local.map(|(folder, _)| folder.clone()))
                .collect(),
            patches: HashMap::new(),
        };
        for folder in scripts.linked.iter().map(|(folder, _)| folder.as_str()).chain([""]) {
            for path in patches(&root.join(folder)) {
                let Some(name) = path.file_name().and_then(|name| patched(name.to_str()?)) else { continue };
                let hash = reasons.patches.entry(name).or_insert(Blake3([0; 32]));
                *hash = Blake3::of(&[&hash.0[..], &std::fs::read(&path).unwrap_or_default()].concat());
            }
        }
        reasons
    }

    /// The top-level packages to copy, each with a hash of its patches.
    pub(crate) fn choose(
        &self,
        plan: &Plan,
        by_hand: &[String],
        preferring: &[Key],
    ) -> BTreeMap<RelPath, Option<Blake3>> {
        let preferring: BTreeSet<_> = preferring.iter().collect();
        let mut chosen = BTreeMap::new();
        for place in &plan.places {
            let package = plan.package(place.package);
            let Some((_, alias)) = graph::split(place.path.as_str()) else { continue };
            let is_chosen = self.folders.contains(place.path.as_str())
                || self.patches.contains_key(alias)
                || self.names.contains(package.name.as_str())
                || by_hand.iter().any(|name| is_named(plan, place, name))
                || (!preferring.is_empty() && preferring.contains(&package.digest.key()));
            if let Some(top) = is_chosen.then(|| top_of(place.path.as_str()).parse().ok()).flatten() {
                let hash = chosen.entry(top).or_insert(None::<Blake3>);
                *hash = self
                    .patches
                    .get(alias)
                    .map(|patches| Blake3::of(&[hash.unwrap_or(*patches).0, patches.0].concat()))
                    .or(*hash);
            }
        }
        chosen
    }
}

pub(crate) fn patches(project: &Path) -> BTreeSet<PathBuf> {
    std::fs::read_dir(project.join("patches")).into_iter().flatten().flatten().map(|file| file.path()).collect()
}

/// The outermost package of a patch-package file name, such as `@scope+a++b+1.2.3.patch`.
fn patched(file: &str) -> Option<String> {
    let mut words = file.strip_suffix(".patch")?.split('+');
    let first = words.next()?;
    Some(if first.starts_with('@') { format!("{first}/{}", words.next()?) } else { first.into() })
}
