//! Which packages need a private, writable copy.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::path::Path;

use super::{Manifest, Scripts, graph};
use crate::digest::{Blake3, Digest, Key};
use crate::plan::{Place, Plan, RelPath, Source};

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
    pub(crate) fn new(root: &Path, manifest: &Manifest, scripts: &Scripts) -> Self {
        let meta = manifest.0["dependenciesMeta"].as_object().into_iter().flatten();
        let marked =
            meta.filter(|(_, meta)| meta["unplugged"] == true).map(|(spec, _)| super::origin::split_spec(spec).0);
        let mut reasons = Self {
            names: marked.chain(WRITERS.iter().copied()).map(str::to_owned).collect(),
            folders: scripts.allowed.iter().map(|scripted| scripted.folder.to_string()).collect(),
            patches: HashMap::new(),
        };
        for folder in scripts.linked.iter().map(|(folder, _)| folder.as_str()).chain([""]) {
            let files = std::fs::read_dir(root.join(folder).join("patches")).into_iter().flatten().flatten();
            for path in files.map(|file| file.path()).collect::<BTreeSet<_>>() {
                let Some(name) = path.file_name().and_then(|name| patched(name.to_str()?)) else { continue };
                let hash = reasons.patches.entry(name).or_insert(Blake3([0; 32]));
                *hash = Blake3::of(&[&hash.0[..], &std::fs::read(&path).unwrap_or_default()].concat());
            }
        }
        reasons
    }

    /// The top-level packages to copy, each with a hash of its patches.
    pub(crate) fn choose(&self, plan: &Plan, by_hand: &[String], preferring: &[Key]) -> BTreeMap<RelPath, Blake3> {
        let preferring: BTreeSet<_> = preferring.iter().collect();
        let mut chosen = BTreeMap::new();
        for place in &plan.places {
            let package = plan.package(place.package);
            let Some((_, alias)) = graph::split(place.path.as_str()) else { continue };
            let is_chosen = self.folders.contains(place.path.as_str())
                || self.patches.contains_key(alias)
                || self.names.contains(package.name.as_str())
                || by_hand.iter().any(|name| is_named(plan, place, name))
                || (package.source == Source::Git && matches!(package.digest, Digest::Npm(_)))
                || (!preferring.is_empty() && preferring.contains(&package.digest.key()));
            if let Some(top) = is_chosen.then(|| top_of(place.path.as_str()).parse().ok()).flatten() {
                let hash = chosen.entry(top).or_insert(Blake3([0; 32]));
                *hash = self.patches.get(alias).map_or(*hash, |patches| Blake3::of(&[hash.0, patches.0].concat()));
            }
        }
        chosen
    }
}

/// The outermost package of a patch-package file name, such as `@scope+a++b+1.2.3.patch`.
fn patched(file: &str) -> Option<String> {
    let mut words = file.strip_suffix(".patch")?.split('+');
    let first = words.next()?;
    Some(if first.starts_with('@') { format!("{first}/{}", words.next()?) } else { first.into() })
}
