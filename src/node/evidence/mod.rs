//! Tells what an install has written in a real `node_modules` from what a person has, before any of
//! it is replaced or removed.
//!
//! Dates are the first evidence, since they cost only a `stat`: mochi dates each file by its package's
//! digest, and a package manager writes a state file when it has finished. Where dates raise a doubt,
//! or mean nothing because the project has been copied, the files are compared with the package's
//! listing. What can be cleared in neither way counts as a person's work.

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
use crate::node::LAYOUT;
use crate::node::{Manifest, locks};
use crate::plan::path::spelling;
use crate::plan::{Package, Plan};
use dates::{Check, Finish};
pub(super) use files::Files;

/// Stands for a package that no plan has.
const UNKNOWN: Key = Key([0; 32]);
/// No package manager's launcher for a bin is larger.
const LARGEST_SHIM: u64 = 64 << 10;

pub(super) struct NodeEvidence<'a> {
    context: &'a Context,
    project: &'a ProjectDir,
    settings: &'a Settings,
    plan: &'a Plan,
    /// The plan of mochi's last install here.
    last: Option<Arc<Plan>>,
    /// What npm's hidden lockfile lists, whoever wrote it.
    listed: BTreeMap<String, Key>,
    finish: Option<Finish>,
}

/// A package whose files have been dated, and perhaps are yet to be compared.
struct Examined {
    path: String,
    files: Files,
    finding: Finding,
    check: Check,
}

/// Whether a folder at this path only holds packages or bins: a `node_modules`, a scope, a `.bin`,
/// `.pnpm` or its like, or a cell in that.
fn is_container(path: &str) -> bool {
    let mut names = path.rsplit('/');
    let name = names.next().unwrap_or_default();
    let above = names.next().unwrap_or_default();
    name == "node_modules"
        || LAYOUT.holds_cells(above.as_bytes())
        || (above == ".pnpm-config" && name.starts_with('@'))
        || (above == "node_modules"
            && (matches!(name, ".bin" | ".pnpm-config")
                || name.starts_with('@')
                || LAYOUT.holds_cells(name.as_bytes())))
}

fn is_in_a_cell(path: &str) -> bool {
    path.split('/').any(|name| LAYOUT.holds_cells(name.as_bytes()))
}

impl<'a> NodeEvidence<'a> {
    pub(super) fn gather(context: &'a Context, project: &'a ProjectDir, plans: Plans<'a>) -> Self {
        let Plans { last, next: plan, settings } = plans;
        let listed = locks::listed(disk::read(project.root().join(locks::HIDDEN_LOCKFILE)).unwrap_or_default());
        let finish = Finish::find(project, last.as_deref().into_iter().chain([plan]));
        Self { context, project, settings, plan, last, listed, finish }
    }

    fn plans(&self) -> impl Iterator<Item = &Plan> {
        self.last.as_deref().into_iter().chain([self.plan])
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
        let mut packages = Vec::new();
        let outcomes = parallel::map(&entries, |(path, metadata)| self.examine(path, metadata));
        for ((path, _), (provenance, examined)) in entries.into_iter().zip(outcomes) {
            packages.extend(examined.into_iter().map(|package| (provenances.len(), package)));
            provenances.push((path, provenance));
        }
        dates::distrust_if_copied(&mut Vec::from_iter(packages.iter_mut().map(|(_, package)| &mut package.check)));
        let doubtful = packages.iter().filter(|(_, package)| package.check.is_required());
        self.context.fetch_if_possible(doubtful.flat_map(|(_, package)| self.likely(package)), self.settings)?;
        let findings = parallel::map(&packages, |(_, package)| self.conclude(package));
        for ((index, package), finding) in packages.into_iter().zip(findings) {
            if let Provenance::Packages(all) = &mut provenances[index].1 {
                all.insert(package.path, finding);
            }
        }
        Ok(provenances)
    }
}

impl NodeEvidence<'_> {
    /// Replaces each folder that only holds packages with what it holds.
    fn expand(&self, paths: impl IntoIterator<Item = PathBuf>) -> Vec<(PathBuf, Metadata)> {
        let mut stack = Vec::from_iter(paths);
        let mut entries = Vec::new();
        while let Some(path) = stack.pop() {
            let real = self.project.root().join(&path);
            match std::fs::symlink_metadata(&real) {
                Ok(metadata) if metadata.is_dir() && is_container(&spelling(&path)) => {
                    stack.extend(
                        std::fs::read_dir(real).into_iter().flatten().flatten().map(|it| path.join(it.file_name())),
                    );
                }
                Ok(metadata) => entries.push((path, metadata)),
                Err(_) => {}
            }
        }
        entries.sort_by(|a, b| a.0.cmp(&b.0));
        entries
    }

    fn examine(&self, entry: &Path, metadata: &Metadata) -> (Provenance, Vec<Examined>) {
        let path = spelling(entry);
        let name = path.rsplit('/').next().unwrap_or_default();
        if name.starts_with('.') {
            return (if is_ours(&LAYOUT, name) { Provenance::Installers } else { Provenance::Tools }, Vec::new());
        }
        if self.is_installers(&path, metadata) {
            return (Provenance::Installers, Vec::new());
        }
        if metadata.is_dir()
            && std::fs::read_dir(self.project.root().join(entry)).is_ok_and(|mut it| it.next().is_none())
        {
            return (Provenance::Installers, Vec::new());
        }
        if !metadata.is_dir() || !self.is_installed_package(&path) {
            return (Provenance::HandMade, Vec::new());
        }
        let mut examined = Vec::new();
        let mut stack = vec![path];
        while let Some(path) = stack.pop() {
            // What is nested and that no install has put there counts among the holder's own files.
            let files = Files::read(&self.project.root().join(&path), |inside, metadata| {
                let nested = format!("{path}/{}", spelling(inside));
                let is_placed = nested.rsplit_once('/').is_some_and(|(above, _)| is_container(above));
                if !is_placed || is_container(&nested) {
                    return false;
                }
                let is_package = metadata.is_dir() && self.is_installed_package(&nested);
                let is_foreign = is_package || self.is_installers(&nested, metadata);
                if is_package {
                    stack.push(nested);
                }
                is_foreign
            });
            examined.push(self.date(path, files));
        }
        (Provenance::Packages(BTreeMap::new()), examined)
    }

    /// Whether it is a link or a bin's launcher that an install has made.
    fn is_installers(&self, path: &str, metadata: &Metadata) -> bool {
        let real = self.project.root().join(path);
        let is_bin = LAYOUT.is_bin(&real);
        if cfg!(windows) && self.plans().any(|plan| plan.link_text(path).is_some()) {
            // It is a junction, or a copy that stands in for one.
            return true;
        }
        if metadata.is_symlink() {
            let text = std::fs::read_link(&real).unwrap_or_default().to_string_lossy().into_owned();
            let leads_to_a_package = is_bin && text.strip_prefix("../").is_some_and(|rest| !rest.starts_with("../"));
            return leads_to_a_package
                || LAYOUT.is_cells_link(path, &text)
                // The first release linked each package from there.
                || text.contains(ProjectDir::DEPS)
                || self.plans().any(|plan| plan.link_text(path).as_ref() == Some(&text));
        }
        // Every package manager's launchers find their own folder by one of these names.
        let is_shim = || {
            let text = String::from_utf8_lossy(&disk::read(&real).unwrap_or_default()).into_owned();
            text.contains("basedir") || text.contains("%~dp0")
        };
        let is_dated_by_us = || metadata.modified().is_ok_and(|mtime| mtime < Key::latest_mtime());
        match metadata.is_file() {
            true if is_bin => metadata.len() <= LARGEST_SHIM && (is_shim() || is_dated_by_us()),
            // Such as pnpm's copy of the lock.
            true => is_in_a_cell(path),
            false => false,
        }
    }

    /// Whether some install has put a package in this folder, whatever has become of it since.
    fn is_installed_package(&self, path: &str) -> bool {
        let is_known = self.listed.contains_key(path) || !self.candidates(path).is_empty();
        let is_left_over =
            || dates::is_left_over(&Files::read(&self.project.root().join(path), |_, _| true), self.finish);
        is_known || is_left_over() || (is_in_a_cell(path) && path.matches("node_modules/").count() <= 2)
    }

    fn date(&self, path: String, files: Files) -> Examined {
        let candidates = self.candidates(&path);
        let listed = self.listed.get(&path).copied();
        let mut keys = candidates.iter().map(|package| package.digest.key()).chain(listed);
        if let Some(key) = keys.find(|key| files.mtimes().chain(files.top_mtime).any(|mtime| mtime == key.mtime())) {
            let (condition, check) = dates::by_ours(&files, key, self.finish);
            return Examined { path, files, finding: Finding { key, condition }, check };
        }
        let (condition, mut check) = dates::by_a_tools(&files, self.finish, self.project);
        // What a script builds is in no listing.
        let has_script = self.plans().any(|plan| plan.place(&path).is_some_and(|place| place.has_script));
        // With no tool's state file and no link to a cache, nothing says that an install wrote these.
        if self.finish.is_none() && files.shared_mtimes().next().is_none() {
            check = Check::Required;
        } else if self.last.is_some() && check == Check::Waived && !has_script {
            check = Check::IfAtHand;
        }
        let by_version = || {
            let (_, version) = Manifest::load(&files.top).ok()?.id()?;
            let is_it = |package: &&&Arc<Package>| [&version, "0.0.0"].contains(&package.version.as_str());
            Some(candidates.iter().rfind(is_it)?.digest.key())
        };
        let key = listed.or_else(by_version).unwrap_or(UNKNOWN);
        Examined { path, files, finding: Finding { key, condition }, check }
    }

    fn likely(&self, examined: &Examined) -> Option<&Arc<Package>> {
        self.candidates(&examined.path).into_iter().find(|package| package.digest.key() == examined.finding.key)
    }

    fn conclude(&self, examined: &Examined) -> Finding {
        if matches!(examined.check, Check::Needless | Check::Waived) {
            return examined.finding;
        }
        let condition = match self.likely(examined).and_then(|package| self.context.store.listing(package).ok()?) {
            Some(listing) => examined.files.compare(&listing),
            None if examined.check.is_required() => Condition::Edited,
            None => examined.finding.condition,
        };
        Finding { condition, ..examined.finding }
    }
}
