//! Which packages are written to or cannot be fetched again, and so are more than a view of the store.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::path::{Path, PathBuf};

use super::graph::Graph;
use super::origin::{Origin, split_spec};
use super::{Manifest, Scripts, folder};
use crate::basics::digest::Blake3;
use crate::basics::disk;
use crate::plan::{PackageId, Place, Plan, RelPath};

#[derive(Default)]
pub(crate) struct Reasons {
    names: BTreeSet<String>,
    folders: BTreeSet<String>,
    /// By package name. A changed patch needs a fresh copy to apply to.
    patches: HashMap<String, Blake3>,
}

impl Graph {
    /// The folders of what cannot be fetched again by its hash.
    pub(crate) fn local(&self) -> BTreeSet<String> {
        let is_local = |text: &str| {
            !text.starts_with("http")
                && matches!(Origin::of(text), Origin::Git(_) | Origin::File(_) | Origin::Folder(_))
        };
        let local = self.packages.iter().filter(|entry| entry.resolved.as_deref().is_some_and(is_local));
        local.map(|entry| entry.folder.clone()).collect()
    }
}

impl Reasons {
    pub(crate) fn new(root: &Path, manifest: &Manifest, local: BTreeSet<String>, scripts: &Scripts) -> Self {
        let meta = manifest.0["dependenciesMeta"].as_object().into_iter().flatten();
        let marked = meta.filter(|(_, meta)| meta["unplugged"] == true).map(|(spec, _)| split_spec(spec).0);
        let mut reasons = Self { names: marked.map(str::to_owned).collect(), folders: local, patches: HashMap::new() };
        for folder in scripts.linked.iter().map(|linked| linked.folder.as_str()).chain([""]) {
            for path in patches(&root.join(folder)) {
                let Some(name) = path.file_name().and_then(|name| patched(name.to_str()?)) else { continue };
                let hash = reasons.patches.entry(name).or_insert(Blake3([0; 32]));
                *hash = Blake3::of(&[&hash.0[..], &disk::read(&path).unwrap_or_default()].concat());
            }
        }
        reasons
    }

    /// The places that the project or the user has unplugged, and those of git and local archives.
    pub(crate) fn unplugged<'a>(&self, plan: &'a Plan, by_hand: &[String]) -> Vec<&'a Place> {
        let is_chosen = |place: &&Place| {
            self.folders.contains(place.path.as_str())
                || self.names.iter().chain(by_hand).any(|name| super::LAYOUT.is_named(plan, place, name))
        };
        plan.places.iter().filter(is_chosen).collect()
    }

    /// A hash of the patches of each place that has any.
    pub(crate) fn patches(&self, plan: &Plan) -> BTreeMap<String, Blake3> {
        let hash = |place: &Place| {
            let path = place.path.as_str();
            let holders = std::iter::successors(folder::split(path), |(holder, _)| folder::split(holder));
            // A patch is named after the outermost package, and may be for one nested in that.
            holders.into_iter().find_map(|(_, alias)| Some((path.to_owned(), *self.patches.get(alias)?)))
        };
        plan.places.iter().filter(|_| !self.patches.is_empty()).filter_map(hash).collect()
    }
}

pub(crate) fn patches(project: &Path) -> BTreeSet<PathBuf> {
    std::fs::read_dir(project.join("patches")).into_iter().flatten().flatten().map(|file| file.path()).collect()
}

/// The outermost package of a patch-package file name, such as `@scope+a++b+1.2.3.patch`.
fn patched(file: &str) -> Option<String> {
    let mut words = file.strip_suffix(".patch").filter(|name| name.contains('+'))?.split('+');
    let first = words.next()?;
    Some(if first.starts_with('@') { format!("{first}/{}", words.next()?) } else { first.into() })
}

/// A workspace member's packages that hide another version further up. Were one of them to fail,
/// Node would load that other version, so they are fetched before anything can ask.
pub(crate) fn shadowing(plan: &Plan) -> Vec<PackageId> {
    if plan.roots.iter().all(|root| root.as_str() == "node_modules") {
        return Vec::new();
    }
    let shadowed = |path: &RelPath| {
        let Some((folder, inside)) =
            path.below("node_modules").is_none().then(|| path.as_str().split_once("/node_modules/")).flatten()
        else {
            return Vec::new();
        };
        let name = inside.split("/node_modules/").next().unwrap_or(inside);
        let above = folder.match_indices('/').map(|(end, _)| &folder[..=end]).chain([""]);
        above.map(|above| format!("{above}node_modules/{name}")).filter(|path| plan.has(path)).collect()
    };
    let places = plan
        .places
        .iter()
        .filter(|place| !plan.package(place.package).is_commands() && !shadowed(&place.path).is_empty());
    let links = plan.links.iter().filter_map(|link| {
        let own = || plan.package_at(link.path.as_str());
        shadowed(&link.path).iter().any(|other| plan.package_at(other) != own()).then(own)?
    });
    places.map(|place| place.package).chain(links).collect()
}
