//! Compares two installs of one project as Node sees them.
//!
//! The folders of an isolated layout may have any names, so paths alone cannot be compared. The walk starts at each
//! member's `node_modules`, follows each name to its real folder on both sides, and compares the files there. It then
//! goes on with the names that such a package can load: those nested in it, and those beside it.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::path::{Path, PathBuf};

use super::{LAYOUT, Manifest};
use crate::basics::disk;
use crate::ecosystem::Difference;
use crate::error::Result;
use crate::plan::path::{relative, spelling};
use crate::platform;

/// One path in mochi's install, and the one that corresponds to it in the tool's.
type Pair = [PathBuf; 2];

struct Comparison<'a> {
    tool: &'a str,
    /// The roots of the two projects, free of links.
    roots: Pair,
    /// The `node_modules` folders that are yet to be compared.
    queue: Vec<Pair>,
    seen: HashSet<Pair>,
    differences: BTreeSet<Difference>,
}

/// Lists how the install in `ours` differs from the one that `tool` has made in `theirs`.
pub(super) fn compare(ours: &Path, theirs: &Path, members: &[String], tool: &str) -> Result<Vec<Difference>> {
    let roots = [platform::canonicalize(ours)?, platform::canonicalize(theirs)?];
    let mut comparison =
        Comparison { tool, roots, queue: Vec::new(), seen: HashSet::new(), differences: BTreeSet::new() };
    let tops = members.iter().map(String::as_str).chain([""]).map(|member| Path::new(member).join(LAYOUT.root));
    // An isolated layout has one more folder, for the names that packages load without declaring them.
    let hoisted = LAYOUT.cell_folders.iter().map(|cells| Path::new(LAYOUT.root).join(cells).join(LAYOUT.root));
    for top in tops.chain(hoisted) {
        let pair = comparison.roots.clone().map(|root| root.join(&top));
        comparison.compare_commands(&pair);
        comparison.queue.push(pair);
    }
    while let Some(pair) = comparison.queue.pop() {
        if comparison.seen.insert(pair.clone()) {
            comparison.compare_folder(&pair);
        }
    }
    Ok(comparison.differences.into_iter().collect())
}

/// The names in a folder that lead somewhere. Those that start with a dot are the tools' own notes and caches.
fn names_in(folder: &Path) -> BTreeSet<String> {
    let entries = std::fs::read_dir(folder).into_iter().flatten().flatten().filter(|entry| entry.path().exists());
    entries
        .map(|entry| entry.file_name().to_string_lossy().into_owned())
        .filter(|name| !name.starts_with('.'))
        .collect()
}

fn packages_in(folder: &Path) -> BTreeSet<String> {
    let mut packages = BTreeSet::new();
    for name in names_in(folder) {
        if name.starts_with('@') {
            packages.extend(names_in(&folder.join(&name)).iter().map(|inside| format!("{name}/{inside}")));
        } else {
            packages.insert(name);
        }
    }
    packages
}

/// The files of a package, without the packages that are nested in it. Each has whether it is executable.
fn files_in(package: &Path) -> BTreeMap<String, bool> {
    let nested = package.join(LAYOUT.root);
    let is_executable = |file: &Path| package.join(file).metadata().is_ok_and(|it| platform::is_executable(&it));
    let files = disk::files_below(package, |path| package.join(path) == nested);
    files.iter().map(|(file, ..)| (spelling(file), is_executable(file))).collect()
}

impl Comparison<'_> {
    fn note(&mut self, ours: &Path, difference: impl Into<String>) {
        self.differences.insert(Difference { path: relative(&self.roots[0], ours), difference: difference.into() });
    }

    /// Notes the names that only one side has in `folder`, and returns those that both have.
    fn common(&mut self, folder: &Path, [ours, theirs]: [BTreeSet<String>; 2]) -> Vec<String> {
        for name in ours.difference(&theirs) {
            self.note(&folder.join(name), "only mochi's install has it");
        }
        for name in theirs.difference(&ours) {
            self.note(&folder.join(name), format!("only {}'s install has it", self.tool));
        }
        ours.intersection(&theirs).cloned().collect()
    }

    /// Only the commands' names count, since each tool writes launchers of its own.
    fn compare_commands(&mut self, modules: &Pair) {
        let bins = modules.clone().map(|folder| folder.join(LAYOUT.bins));
        self.common(&bins[0], bins.each_ref().map(|folder| names_in(folder)));
    }

    fn compare_folder(&mut self, modules: &Pair) {
        for name in self.common(&modules[0], modules.each_ref().map(|folder| packages_in(folder))) {
            let paths = modules.each_ref().map(|folder| folder.join(&name));
            let real = paths.clone().map(|path| platform::canonicalize(&path).unwrap_or(path));
            let from_root = [0, 1].map(|side| relative(&self.roots[side], &real[side]));
            if from_root.iter().any(|path| !path.split('/').any(|folder| folder == LAYOUT.root)) {
                // A link to one of the project's own folders has only its target to compare.
                if from_root[0] != from_root[1] {
                    let [ours, theirs] = from_root;
                    self.note(&paths[0], format!("it leads to {ours}, and under {} to {theirs}", self.tool));
                }
            } else if self.seen.insert(real.clone()) {
                self.compare_package(&paths[0], &real);
            }
        }
    }

    fn compare_package(&mut self, path: &Path, real: &Pair) {
        let version = |folder: &PathBuf| Some(Manifest::load(folder).ok()?.0["version"].as_str()?.to_owned());
        if let [Some(ours), Some(theirs)] = real.each_ref().map(version)
            && ours != theirs
        {
            // The package may be the same as at another path, where it is right.
            self.seen.remove(real);
            return self.note(path, format!("it is version {ours}, and under {} {theirs}", self.tool));
        }
        let files = real.each_ref().map(|folder| files_in(folder));
        for file in self.common(&real[0], files.each_ref().map(|files| files.keys().cloned().collect())) {
            let [ours, theirs] = real.each_ref().map(|folder| folder.join(&file));
            if !disk::has_same_bytes(&ours, &theirs) {
                self.note(&ours, "its bytes differ");
            } else if files[0][&file] != files[1][&file] {
                let whose = if files[0][&file] { "mochi" } else { self.tool };
                self.note(&ours, format!("it is executable only under {whose}"));
            }
        }
        self.queue.push(real.clone().map(|folder| folder.join(LAYOUT.root)));
        let beside = |folder: &PathBuf| folder.ancestors().find(|above| LAYOUT.is_root(above)).map(PathBuf::from);
        if let [Some(ours), Some(theirs)] = real.each_ref().map(beside) {
            self.queue.push([ours, theirs]);
        }
    }
}
