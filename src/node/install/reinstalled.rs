//! Tells what a package manager has written from what a person has. npm lists what it installs;
//! the others do not, and so their copies are known by being just what the archive holds.

use std::collections::{BTreeSet, HashMap};
use std::path::Path;
use std::sync::Arc;

use crate::basics::disk;
use crate::ecosystem::{Condition, EditedPackages, LoadRequest};
use crate::error::Result;
use crate::node::LAYOUT;
use crate::node::Manifest;
use crate::node::evidence::Files;
use crate::plan::{Package, Plan};

/// The edited packages that have nothing to lose.
pub(super) fn find(request: &LoadRequest<'_>, plan: &Plan, edits: &EditedPackages) -> Result<BTreeSet<String>> {
    let LoadRequest { context, project, options, .. } = *request;
    let EditedPackages { plan: old, paths: edited, is_eager } = edits;
    let mut known = HashMap::<_, Vec<_>>::new();
    for package in plan.packages.iter().chain(&old.packages) {
        known.entry(package.name.as_str()).or_default().push(package);
    }
    let candidates = |folder: &Path| {
        let (name, version) = Manifest::load(folder).ok().and_then(Manifest::id).unwrap_or_default();
        let is_it = |package: &&Arc<Package>| [version.as_str(), "0.0.0"].contains(&package.version.as_str());
        Vec::from_iter(known.get(name.as_str()).into_iter().flatten().copied().filter(is_it))
    };
    // An eager install's copy stands for all that is nested in it.
    let folders = |path: &String| {
        let top = project.root().join(path);
        let files = if *is_eager { disk::files_below(&top, |_| false) } else { Vec::new() };
        let nested = BTreeSet::from_iter(files.iter().map(|(file, ..)| top.join(package_of(file))));
        Vec::from_iter(
            nested.into_iter().chain([top]).filter(|it| !it.ends_with(".bin")).map(|it| (candidates(&it), it)),
        )
    };
    let is_real = |path: &&String| std::fs::symlink_metadata(project.root().join(path)).is_ok_and(|it| it.is_dir());
    let suspects = Vec::from_iter(edited.iter().filter(is_real).map(|path| (path, folders(path))));
    let needed = suspects.iter().flat_map(|it| &it.1).flat_map(|it| it.0.iter().copied());
    context.fetch_if_possible(needed, &context.settings_for(options))?;
    let is_pristine = |(packages, folder): &(Vec<&Arc<Package>>, std::path::PathBuf)| {
        let files = Files::read(folder, |_, _| true);
        let mut listings = packages.iter().filter_map(|package| context.store.listing(package).ok()?);
        listings.any(|listing| files.compare(&listing) == Condition::Untouched)
    };
    let is_link = |path: &&String| {
        std::fs::read_link(project.root().join(path))
            .is_ok_and(|text| LAYOUT.is_cells_link(path, &text.to_string_lossy()))
    };
    let folders = suspects.iter().filter(|it| it.1.iter().all(is_pristine)).map(|it| it.0);
    Ok(folders.chain(edited.iter().filter(is_link)).cloned().collect())
}

/// The innermost package that a file is in, or nothing if it is in no `node_modules`.
fn package_of(file: &Path) -> std::path::PathBuf {
    let names = Vec::from_iter(file);
    let length = names.iter().rposition(|name| *name == "node_modules").map_or(0, |at| {
        at + 2 + usize::from(names.get(at + 1).is_some_and(|name| name.as_encoded_bytes().starts_with(b"@")))
    });
    names.into_iter().take(length).collect()
}
