//! Lives beside other installers in a root whose layout is [merged](crate::plan::layout::Layout::is_merged).
//!
//! There, a name that the plan lacks is not taken for a leftover. It may belong to a *guest*, which is a package that
//! the ecosystem's own tool has installed, or be someone's file. Both stay. The ecosystem's
//! [`Evidence`](crate::ecosystem::Evidence) tells those from what the plan supersedes.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;

use super::user_work::{Judges, UserWork};
use super::{Context, ecosystems};
use crate::basics::disk;
use crate::basics::home::ProjectDir;
use crate::eager::skeleton::{self, Skeleton};
use crate::ecosystem::Provenance;
use crate::error::Result;
use crate::fs::protocol::{Remains, STAGING};
use crate::plan::path::spelling;
use crate::plan::{Plan, RelPath};

fn is_merged(path: &str) -> bool {
    ecosystems::layout_of(path).is_merged
}

/// The merged roots of a project, held against one plan.
pub(super) struct MergedRoots<'a> {
    pub(super) context: &'a Context,
    pub(super) project: &'a ProjectDir,
    pub(super) plan: &'a Plan,
}

impl MergedRoots<'_> {
    pub(super) fn exist(&self) -> bool {
        self.plan.roots.iter().any(|root| is_merged(root.as_str()))
    }

    fn judges(&self) -> Judges<'_> {
        Judges::of_merged_roots(self.context, self.project, self.plan)
    }

    /// Judges those of the paths that are in a merged root.
    fn judge<'p>(&self, paths: impl Iterator<Item = &'p String>) -> Result<Vec<(PathBuf, Provenance)>> {
        let paths = Vec::from_iter(paths.filter(|path| is_merged(path)).map(PathBuf::from));
        if paths.is_empty() { Ok(Vec::new()) } else { self.judges().judge(paths) }
    }

    /// Finds what has to make way among the paths that have been `written` to under a mount.
    pub(super) fn superseded<T>(&self, written: &BTreeMap<String, T>) -> Result<BTreeMap<String, Remains>> {
        let mut superseded = BTreeMap::new();
        for (path, provenance) in self.judge(written.keys())? {
            match provenance {
                Provenance::Installers => superseded.insert(spelling(&path), Remains::Dropped),
                Provenance::HandMade => superseded.insert(spelling(&path), Remains::SetAside),
                Provenance::Guest | Provenance::Tools | Provenance::Packages(_) => continue,
            };
        }
        Ok(superseded)
    }

    /// Takes out of the `edited` paths those that hold only what installers have written.
    pub(super) fn keep_only_edits<T>(&self, edited: &mut BTreeMap<String, T>) -> Result<()> {
        let mut by_people = self.judge(edited.keys())?;
        by_people.retain(|(_, provenance)| !matches!(provenance, Provenance::Installers | Provenance::Guest));
        edited.retain(|path, _| !is_merged(path) || by_people.iter().any(|(found, _)| found.starts_with(path)));
        Ok(())
    }

    /// Sorts what an eager install finds beside the plan's packages.
    pub(super) fn neighbours(&self) -> Result<Neighbours> {
        let mut neighbours = Neighbours::default();
        if !self.exist() {
            return Ok(neighbours);
        }
        let strays = Skeleton::new(self.plan, ecosystems::layout_of)?.diff(self.project.root())?.strays;
        for (path, provenance) in self.judge(strays.iter().filter(|path| !path.ends_with(STAGING)))? {
            let is_an_installers_file =
                ecosystems::layout_of(&spelling(&path)).installer_files.iter().any(|name| path.ends_with(name))
                    && path.parent().is_some_and(ecosystems::is_writable_root);
            match provenance {
                _ if is_an_installers_file => neighbours.staying.extend(spelling(&path).parse()),
                Provenance::Guest | Provenance::Tools => neighbours.staying.extend(spelling(&path).parse()),
                Provenance::Installers if !strays.contains(&spelling(&path)) => neighbours.inner_leftovers.push(path),
                Provenance::Installers | Provenance::HandMade | Provenance::Packages(_) => {}
            }
        }
        Ok(neighbours)
    }

    /// Empties the merged ones of these real roots, which the plan does not have. Guests go too, since they are of no use
    /// alone, and people's work is set aside.
    pub(super) fn vacate<'r>(&self, roots: impl IntoIterator<Item = &'r RelPath>) -> Result<()> {
        for root in roots.into_iter().filter(|root| is_merged(root.as_str())) {
            UserWork::in_vacated(&[root], || self.judges())?.set_aside(self.project)?;
            skeleton::vacate(ecosystems::layout_of(root.as_str()), &self.project.root().join(root.as_str()), false)?;
        }
        Ok(())
    }
}

/// What is on disk beside the packages of an eager install.
#[derive(Default)]
pub(super) struct Neighbours {
    pub(super) staying: BTreeSet<RelPath>,
    /// What is superseded inside a folder that the plan lacks. That folder stays if anything else in it does.
    inner_leftovers: Vec<PathBuf>,
}

impl Neighbours {
    pub(super) fn remove_leftovers(&self, project: &ProjectDir) -> Result<()> {
        for path in &self.inner_leftovers {
            disk::remove(&project.root().join(path))?;
        }
        Ok(())
    }
}
