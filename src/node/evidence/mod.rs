//! Tells what an install has written in a real `node_modules` from what a person has, before any of
//! it is replaced or removed.
//!
//! Dates are the first evidence, since they cost only a `stat`: mochi dates each file by its package's
//! digest, and a package manager writes a state file when it has finished. Where dates raise a doubt,
//! or mean nothing because the project has been copied, the files are compared with the package's
//! listing. What can be cleared in neither way counts as a person's work.
//!
//! `files.rs` reads a package's folder and compares it with a listing, and `dates.rs` judges its dates. This file sorts
//! what is in `node_modules` into packages and the rest, and takes each package through those two steps.

mod dates;
mod files;

use std::collections::BTreeMap;
use std::fs::Metadata;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::basics::digest::Key;
use crate::basics::home::ProjectDir;
use crate::basics::{disk, parallel};
use crate::eager::skeleton::is_ours;
use crate::ecosystem::{Condition, Context, Evidence, Finding, Plans, Provenance};
use crate::error::Result;
use crate::fetch::Settings;
use crate::node::{LAYOUT, Manifest, locks};
use crate::plan::path::spelling;
use crate::plan::{Package, Plan};
use dates::{Check, ToolInstall};
pub(super) use files::Files;

/// The key of a package that neither a plan nor npm's hidden lockfile identifies.
const UNKNOWN: Key = Key([0; 32]);

/// The size of the largest file that is taken for a package manager's launcher of a bin.
const LARGEST_SHIM: u64 = 64 << 10;

/// What is known of the installs that may have written a project's `node_modules`.
pub(super) struct NodeEvidence<'a> {
    context: &'a Context,
    project: &'a ProjectDir,
    settings: &'a Settings,
    /// The plan that is about to be installed.
    next: &'a Plan,
    /// The plan of mochi's last install here.
    last: Option<Arc<Plan>>,
    /// What npm's hidden lockfile lists, whoever wrote it.
    listed: BTreeMap<String, Key>,
    tool_install: Option<ToolInstall>,
}

/// A package that has been judged by its dates, and whose files may yet have to be compared with its listing.
struct DatedPackage {
    /// The package's path from the project's root.
    path: String,
    files: Files,
    /// What the dates alone say.
    finding: Finding,
    check: Check,
}

/// Whether a folder at this path only holds packages or bins: a `node_modules`, a scope, a `.bin`,
/// `.pnpm` or its like, or a cell in that.
fn is_container(path: &str) -> bool {
    let mut names = path.rsplit('/');
    let name = names.next().unwrap_or_default();
    let is_scope = name.starts_with('@');
    match names.next().unwrap_or_default() {
        _ if name == "node_modules" => true,
        "node_modules" => is_scope || matches!(name, ".bin" | ".pnpm-config") || LAYOUT.holds_cells(name.as_bytes()),
        ".pnpm-config" => is_scope,
        above => LAYOUT.holds_cells(above.as_bytes()),
    }
}

/// Whether a path leads into `.pnpm` or its like, which hold the cells of an isolated layout.
fn is_among_cells(path: &str) -> bool {
    path.split('/').any(|name| LAYOUT.holds_cells(name.as_bytes()))
}

fn is_empty_folder(path: &Path) -> bool {
    std::fs::read_dir(path).is_ok_and(|mut entries| entries.next().is_none())
}

/// Whether a file in a `.bin` is a launcher that a package manager or mochi has written.
fn is_launcher(file: &Path, metadata: &Metadata) -> bool {
    // Every package manager's launchers find their own folder by one of these names.
    let is_shim = || {
        let text = String::from_utf8_lossy(&disk::read(file).unwrap_or_default()).into_owned();
        text.contains("basedir") || text.contains("%~dp0")
    };
    let is_dated_by_us = || metadata.modified().is_ok_and(|mtime| mtime < Key::latest_mtime());
    metadata.len() <= LARGEST_SHIM && (is_shim() || is_dated_by_us())
}

impl<'a> NodeEvidence<'a> {
    /// Reads the state files that package managers have left in the project.
    pub(super) fn gather(context: &'a Context, project: &'a ProjectDir, plans: Plans<'a>) -> Self {
        let Plans { last, next, settings } = plans;
        let listed = locks::listed(disk::read(project.root().join(locks::HIDDEN_LOCKFILE)).unwrap_or_default());
        let tool_install = ToolInstall::find(project, last.as_deref().into_iter().chain([next]));
        Self { context, project, settings, next, last, listed, tool_install }
    }

    /// The last plan, if there is one, and then the next.
    fn plans(&self) -> impl Iterator<Item = &Plan> {
        self.last.as_deref().into_iter().chain([self.next])
    }

    /// The packages that an install of ours has put, or is to put, at this path.
    fn candidates(&self, path: &str) -> Vec<&Arc<Package>> {
        self.plans().filter_map(|plan| Some(plan.package(plan.place(path)?.package))).collect()
    }
}

impl Evidence for NodeEvidence<'_> {
    fn judge(&self, paths: Vec<PathBuf>) -> Result<Vec<(PathBuf, Provenance)>> {
        let entries = self.expand(paths);
        let mut provenances = Vec::new();
        // Each package, with the index in `provenances` of the entry that it is, or is nested in.
        let mut packages = Vec::new();
        let outcomes = parallel::map(&entries, |(path, metadata)| self.examine(path, metadata));
        for ((path, _), (provenance, dated)) in entries.into_iter().zip(outcomes) {
            let index = provenances.len();
            packages.extend(dated.into_iter().map(|package| (index, package)));
            provenances.push((path, provenance));
        }
        dates::distrust_if_copied(&mut Vec::from_iter(packages.iter_mut().map(|(_, package)| &mut package.check)));

        let doubtful = packages.iter().filter(|(_, package)| package.check.is_required());
        let to_compare_with = doubtful.filter_map(|(_, package)| self.planned_package(package));
        self.context.fetch_if_possible(to_compare_with, self.settings)?;
        let findings = parallel::map(&packages, |(_, package)| self.conclude(package));
        for ((index, package), finding) in packages.into_iter().zip(findings) {
            if let (_, Provenance::Packages(all)) = &mut provenances[index] {
                all.insert(package.path, finding);
            }
        }
        Ok(provenances)
    }
}

impl NodeEvidence<'_> {
    /// Replaces each folder that only holds packages with what it holds, at any depth. Returns the paths that exist,
    /// sorted, each with its metadata.
    fn expand(&self, paths: impl IntoIterator<Item = PathBuf>) -> Vec<(PathBuf, Metadata)> {
        let mut stack = Vec::from_iter(paths);
        let mut entries = Vec::new();
        while let Some(path) = stack.pop() {
            let real = self.project.root().join(&path);
            let Ok(metadata) = std::fs::symlink_metadata(&real) else { continue };
            if metadata.is_dir() && is_container(&spelling(&path)) {
                let children = std::fs::read_dir(real).into_iter().flatten().flatten();
                stack.extend(children.map(|child| path.join(child.file_name())));
            } else {
                entries.push((path, metadata));
            }
        }
        entries.sort_by(|a, b| a.0.cmp(&b.0));
        entries
    }

    /// Says what kind of thing is at `entry`. For a package, the provenance has no findings yet, and the list has that
    /// package and those nested in it.
    fn examine(&self, entry: &Path, metadata: &Metadata) -> (Provenance, Vec<DatedPackage>) {
        let path = spelling(entry);
        let name = path.rsplit('/').next().unwrap_or_default();
        let provenance = if name.starts_with('.') {
            if is_ours(&LAYOUT, name) { Provenance::Installers } else { Provenance::Tools }
        } else if self.is_installers(&path, metadata)
            || (metadata.is_dir() && is_empty_folder(&self.project.root().join(entry)))
        {
            Provenance::Installers
        } else if metadata.is_dir() && self.is_installed_package(&path) {
            return (Provenance::Packages(BTreeMap::new()), self.date_with_nested(path));
        } else {
            Provenance::HandMade
        };
        (provenance, Vec::new())
    }

    /// Judges the dates of the package at `path`, and of each package that an install has nested in it. Whatever else
    /// is in a package's `node_modules`, and is not an installer's, counts among that package's own files.
    fn date_with_nested(&self, path: String) -> Vec<DatedPackage> {
        let mut dated = Vec::new();
        let mut stack = vec![path];
        while let Some(path) = stack.pop() {
            let files = Files::read(&self.project.root().join(&path), |inside, metadata| {
                let nested = format!("{path}/{}", spelling(inside));
                let is_in_container = nested.rsplit_once('/').is_some_and(|(above, _)| is_container(above));
                if !is_in_container || is_container(&nested) {
                    return false;
                }
                if metadata.is_dir() && self.is_installed_package(&nested) {
                    stack.push(nested);
                    return true;
                }
                self.is_installers(&nested, metadata)
            });
            dated.push(self.date(path, files));
        }
        dated
    }

    /// Whether the thing at `path` is a link, a bin's launcher or a file among the cells that an install has made.
    fn is_installers(&self, path: &str, metadata: &Metadata) -> bool {
        let real = self.project.root().join(path);
        let is_bin = LAYOUT.is_bin(&real);
        // On Windows, a planned link is a junction, or a copy that stands in for one.
        if cfg!(windows) && self.plans().any(|plan| plan.link_text(path).is_some()) {
            return true;
        }
        if metadata.is_symlink() {
            let text = std::fs::read_link(&real).unwrap_or_default().to_string_lossy().into_owned();
            let leads_to_a_package = is_bin && text.strip_prefix("../").is_some_and(|rest| !rest.starts_with("../"));
            return leads_to_a_package
                || LAYOUT.is_cells_link(path, &text)
                // An install by mochi's first release has each package as a link into `.mochi/deps`.
                || text.contains(ProjectDir::DEPS)
                || self.plans().any(|plan| plan.link_text(path).as_ref() == Some(&text));
        }
        if !metadata.is_file() {
            return false;
        }
        // pnpm's copy of the lock is one such file among the cells.
        if is_bin { is_launcher(&real, metadata) } else { is_among_cells(path) }
    }

    /// Whether some install has put a package in this folder, whatever has become of it since.
    fn is_installed_package(&self, path: &str) -> bool {
        let is_known = self.listed.contains_key(path) || !self.candidates(path).is_empty();
        let is_left_over = || {
            let own_files = Files::read(&self.project.root().join(path), |_, _| true);
            dates::is_left_over(&own_files, self.tool_install)
        };
        let is_in_a_cell = || is_among_cells(path) && path.matches("node_modules/").count() <= 2;
        is_known || is_left_over() || is_in_a_cell()
    }

    /// Works out which package is at `path`, and judges it by the dates of its `files`.
    fn date(&self, path: String, files: Files) -> DatedPackage {
        let candidates = self.candidates(&path);
        let listed = self.listed.get(&path).copied();
        let mut keys = candidates.iter().map(|package| package.digest.key()).chain(listed);
        let has_mtime_of = |key: &Key| files.mtimes().chain(files.top_mtime).any(|mtime| mtime == key.mtime());
        if let Some(key) = keys.find(has_mtime_of) {
            let (condition, check) = dates::judge_ours(&files, key, self.tool_install);
            return DatedPackage { path, files, finding: Finding { key, condition }, check };
        }

        let (condition, mut check) = dates::judge_foreign(&files, self.tool_install, self.project);
        // What a script builds is in no listing.
        let has_script = self.plans().any(|plan| plan.place(&path).is_some_and(|place| place.has_script));
        // With no tool's state file and no link to a cache, nothing says that an install wrote these files.
        if self.tool_install.is_none() && files.shared_mtimes().next().is_none() {
            check = Check::Required;
        } else if self.last.is_some() && check == Check::Waived && !has_script {
            check = Check::IfAtHand;
        }
        let by_version = || {
            let (_, version) = Manifest::load(&files.top).ok()?.id()?;
            // A plan has 0.0.0 for a package whose version the lock does not give.
            let has_version = |package: &&&Arc<Package>| [&version, "0.0.0"].contains(&package.version.as_str());
            Some(candidates.iter().rfind(has_version)?.digest.key())
        };
        let key = listed.or_else(by_version).unwrap_or(UNKNOWN);
        DatedPackage { path, files, finding: Finding { key, condition }, check }
    }

    /// The plan's package that a folder has been taken for. Returns `None` if no plan has that package there.
    fn planned_package(&self, dated: &DatedPackage) -> Option<&Arc<Package>> {
        self.candidates(&dated.path).into_iter().find(|package| package.digest.key() == dated.finding.key)
    }

    /// Compares a package's files with its listing where its dates call for that, and gives the final finding.
    fn conclude(&self, dated: &DatedPackage) -> Finding {
        if matches!(dated.check, Check::Needless | Check::Waived) {
            return dated.finding;
        }
        let condition =
            match self.planned_package(dated).and_then(|package| self.context.store.listing(package).ok()?) {
                Some(listing) => dated.files.compare(&listing),
                None if dated.check.is_required() => Condition::Edited,
                None => dated.finding.condition,
            };
        Finding { condition, ..dated.finding }
    }
}

#[cfg(test)]
mod tests {
    use super::is_container;

    #[test]
    fn folders_of_packages_and_bins_are_containers() {
        for path in [
            "node_modules",
            "member/node_modules",
            "node_modules/a/node_modules",
            "node_modules/@scope",
            "node_modules/.bin",
            "node_modules/.pnpm",
            "node_modules/.pnpm/a@1.0.0",
            "node_modules/.bun/a@1.0.0/node_modules/@scope",
            "node_modules/.pnpm-config",
            "node_modules/.pnpm-config/@scope",
        ] {
            assert!(is_container(path), "{path}");
        }
    }

    #[test]
    fn packages_and_their_own_folders_are_not_containers() {
        for path in [
            "node_modules/a",
            "node_modules/@scope/a",
            "node_modules/a/@types",
            "node_modules/a/.bin",
            "node_modules/.cache",
            "node_modules/.pnpm/a@1.0.0/node_modules/a",
            "node_modules/.pnpm-config/a",
        ] {
            assert!(!is_container(path), "{path}");
        }
    }
}
