//! Finds the packages that are more than a view of the store, because they are written to or cannot be fetched
//! again. It also finds those of a workspace that have to be fetched at once.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::path::{Path, PathBuf};

use super::graph::Graph;
use super::origin::{Origin, split_spec};
use super::{Manifest, Scripts, folder};
use crate::basics::digest::Blake3;
use crate::basics::disk;
use crate::plan::{PackageId, Place, Plan, RelPath};

/// What the project gives as reasons for packages to have private copies.
#[derive(Default)]
pub(crate) struct UnplugReasons {
    /// The packages that `dependenciesMeta` marks as unplugged.
    names: BTreeSet<String>,
    /// The folders of the packages that come from git or from a local path.
    folders: BTreeSet<String>,
    /// A hash of each package's patch-package files, by its name. A changed patch needs a fresh copy to apply to.
    patches: HashMap<String, Blake3>,
}

impl Graph {
    /// The folders of the packages that cannot be fetched again by their hashes: those from git or from a local path.
    pub(crate) fn local(&self) -> BTreeSet<String> {
        let is_local = |text: &str| {
            !text.starts_with("http")
                && matches!(Origin::of(text), Origin::Git(_) | Origin::File(_) | Origin::Folder(_))
        };
        let local = self.packages.iter().filter(|entry| entry.resolved.as_deref().is_some_and(is_local));
        local.map(|entry| entry.folder.clone()).collect()
    }
}

impl UnplugReasons {
    pub(crate) fn new(root: &Path, manifest: &Manifest, local: BTreeSet<String>, scripts: &Scripts) -> Self {
        let meta = manifest.0["dependenciesMeta"].as_object().into_iter().flatten();
        let marked = meta.filter(|(_, meta)| meta["unplugged"] == true).map(|(spec, _)| split_spec(spec).0);
        let mut reasons = Self { names: marked.map(str::to_owned).collect(), folders: local, patches: HashMap::new() };
        for folder in scripts.linked.iter().map(|linked| linked.folder.as_str()).chain([""]) {
            for path in patches(&root.join(folder)) {
                let Some(name) = path.file_name().and_then(|name| patched_package(name.to_str()?)) else { continue };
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
        if self.patches.is_empty() {
            return BTreeMap::new();
        }
        let hash = |place: &Place| {
            let path = place.path.as_str();
            let holders = std::iter::successors(folder::split(path), |(holder, _)| folder::split(holder));
            // A patch is named after the outermost package, and may be for one nested in that.
            holders.into_iter().find_map(|(_, alias)| Some((path.to_owned(), *self.patches.get(alias)?)))
        };
        plan.places.iter().filter_map(hash).collect()
    }
}

/// The files in the `patches` folder of a project or a member.
pub(crate) fn patches(project: &Path) -> BTreeSet<PathBuf> {
    std::fs::read_dir(project.join("patches")).into_iter().flatten().flatten().map(|file| file.path()).collect()
}

/// The outermost package of a patch-package file name, such as `@scope+a++b+1.2.3.patch`.
fn patched_package(file: &str) -> Option<String> {
    let mut words = file.strip_suffix(".patch").filter(|name| name.contains('+'))?.split('+');
    let first = words.next()?;
    Some(if first.starts_with('@') { format!("{first}/{}", words.next()?) } else { first.into() })
}

/// The packages of workspace members that hide another version further up. Were one of them to fail,
/// Node would load that other version, so they are fetched before anything can ask.
pub(crate) fn shadowing(plan: &Plan) -> Vec<PackageId> {
    if plan.roots.iter().all(|root| root.as_str() == "node_modules") {
        return Vec::new();
    }
    let is_shadowing =
        |place: &&Place| !plan.package(place.package).is_commands() && !shadowed_by(plan, &place.path).is_empty();
    let placed = plan.places.iter().filter(is_shadowing).map(|place| place.package);
    let linked = plan.links.iter().filter_map(|link| {
        let own = || plan.package_at(link.path.as_str());
        let hides_another = shadowed_by(plan, &link.path).iter().any(|other| plan.package_at(other) != own());
        if hides_another { own() } else { None }
    });
    placed.chain(linked).collect()
}

/// For a path in a member's `node_modules`, the planned paths of the same name in the `node_modules` above it.
fn shadowed_by(plan: &Plan, path: &RelPath) -> Vec<String> {
    if path.below("node_modules").is_some() {
        return Vec::new();
    }
    let Some((member, inside)) = path.as_str().split_once("/node_modules/") else { return Vec::new() };
    let name = inside.split("/node_modules/").next().unwrap_or(inside);
    let above = member.match_indices('/').map(|(end, _)| &member[..=end]).chain([""]);
    above.map(|above| format!("{above}node_modules/{name}")).filter(|path| plan.has(path)).collect()
}
