//! Finds the packages that count as edited only because a package manager has installed them again.
//!
//! npm lists what it installs. The other tools do not, so their copies are known by holding just what the archive does.

use std::collections::{BTreeSet, HashMap};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::basics::disk;
use crate::ecosystem::{Condition, EditedPackages, LoadRequest};
use crate::error::Result;
use crate::node::evidence::Files;
use crate::node::{LAYOUT, Manifest};
use crate::plan::{Package, Plan};
use crate::store::Store;

/// The packages of the old and the new plan, by name.
type PackagesByName<'a> = HashMap<&'a str, Vec<&'a Arc<Package>>>;

/// The folder of one package on disk, with the packages that it may be a copy of.
struct PackageFolder<'a> {
    path: PathBuf,
    candidates: Vec<&'a Arc<Package>>,
}

impl<'a> PackageFolder<'a> {
    /// Chooses the candidates by the name and the version in the folder's manifest.
    fn identify(path: PathBuf, known: &PackagesByName<'a>) -> Self {
        let (name, version) = Manifest::load(&path).ok().and_then(Manifest::id).unwrap_or_default();
        // A plan has 0.0.0 for a package whose version the lock does not give.
        let has_version = |package: &&Arc<Package>| [version.as_str(), "0.0.0"].contains(&package.version.as_str());
        let candidates = known.get(name.as_str()).into_iter().flatten().copied().filter(has_version).collect();
        Self { path, candidates }
    }

    /// Whether the folder has just the files of one of its candidates, apart from its own `node_modules`.
    fn is_pristine(&self, store: &Store) -> bool {
        let files = Files::read(&self.path, |_, _| true);
        let mut listings = self.candidates.iter().filter_map(|package| store.listing(package).ok()?);
        listings.any(|listing| files.compare(&listing) == Condition::Untouched)
    }
}

/// Returns the paths of the edited packages that have nothing to lose: each is a pristine copy of a package of `plan`
/// or of the old plan, or a package manager's link to a cell. This may download packages in order to compare them.
pub(super) fn find(request: &LoadRequest<'_>, plan: &Plan, edits: &EditedPackages) -> Result<BTreeSet<String>> {
    let LoadRequest { context, project, options, .. } = *request;
    let mut known = PackagesByName::new();
    for package in plan.packages.iter().chain(&edits.plan.packages) {
        known.entry(package.name.as_str()).or_default().push(package);
    }

    // Each edited path that is a real folder, with the folders of the packages that it stands for.
    let mut suspects = Vec::new();
    for path in &edits.paths {
        let top = project.root().join(path);
        if !std::fs::symlink_metadata(&top).is_ok_and(|metadata| metadata.is_dir()) {
            continue;
        }
        // An eager install's copy stands for all that is nested in it.
        let nested = if edits.is_eager { package_folders(&top) } else { BTreeSet::new() };
        let folders = nested.into_iter().chain([top]).filter(|folder| !folder.ends_with(".bin"));
        suspects.push((path, Vec::from_iter(folders.map(|folder| PackageFolder::identify(folder, &known)))));
    }
    let all_folders = suspects.iter().flat_map(|(_, folders)| folders);
    let candidates = all_folders.flat_map(|folder| folder.candidates.iter().copied());
    context.fetch_if_possible(candidates, &context.settings_for(options))?;

    let mut reinstalled = BTreeSet::new();
    for (path, folders) in suspects {
        if folders.iter().all(|folder| folder.is_pristine(&context.store)) {
            reinstalled.insert(path.clone());
        }
    }
    for path in &edits.paths {
        if let Ok(text) = std::fs::read_link(project.root().join(path))
            && LAYOUT.is_cells_link(path, &text.to_string_lossy())
        {
            reinstalled.insert(path.clone());
        }
    }
    Ok(reinstalled)
}

/// The folder of each package that has a file below `top`, which is a package's folder too.
fn package_folders(top: &Path) -> BTreeSet<PathBuf> {
    disk::files_below(top, |_| false).iter().map(|(file, ..)| top.join(package_of(file))).collect()
}

/// The folder of the innermost package that a file is in. The path is empty if the file is in no `node_modules`.
fn package_of(file: &Path) -> PathBuf {
    let names = Vec::from_iter(file);
    let Some(modules) = names.iter().rposition(|name| *name == "node_modules") else { return PathBuf::new() };
    let has_scope = names.get(modules + 1).is_some_and(|name| name.as_encoded_bytes().starts_with(b"@"));
    let last = if has_scope { modules + 2 } else { modules + 1 };
    names.into_iter().take(last + 1).collect()
}
