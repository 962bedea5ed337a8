//! Writes the [link folders](crate::plan::link_folders) of a mounted plan, which are real folders.
//!
//! They keep a mount's manners: what someone has added beside the links stays, and what stands in a link's
//! place is set aside.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use super::user_work::{Judges, UserWork};
use crate::basics::home::ProjectDir;
use crate::basics::{disk, parallel};
use crate::eager::skeleton::{Skeleton, SkeletonDiff};
use crate::ecosystem::Provenance;
use crate::error::Result;
use crate::fs::protocol::EDITS;
use crate::plan::path::{lineage, spelling};
use crate::plan::{Change, Plan, RelPath};
use crate::platform;

pub(super) struct LinkFolders<'a> {
    project: &'a ProjectDir,
    skeleton: Skeleton<'a>,
    /// How the folders differed from the plan before the mounts were brought to the plan.
    diff: SkeletonDiff<'a>,
    /// The link folders that have been mounts until now, and so have edits to be written out.
    pub(super) former_mounts: Vec<&'a RelPath>,
}

impl<'a> LinkFolders<'a> {
    pub(super) fn inspect(project: &'a ProjectDir, plan: &'a Plan) -> Result<Self> {
        let skeleton = Skeleton::of_link_folders(plan, super::ecosystems::layout_of)?;
        let diff = skeleton.diff(project.root())?;
        let mounted = if plan.link_folders.is_empty() { Vec::new() } else { super::mount::roots(project) };
        let has_overlay = |root: &RelPath| {
            !diff.missing_folders.contains(root.as_str()) && project.root().join(root.as_str()).join(EDITS).exists()
        };
        let former_mounts =
            plan.link_folders.keys().filter(|root| mounted.contains(root) || has_overlay(root)).collect();
        Ok(Self { project, skeleton, diff, former_mounts })
    }

    /// Whether anything may have to be removed, which takes evidence of who has written it.
    pub(super) fn need_evidence(&self) -> bool {
        !self.diff.strays.is_empty() || !self.former_mounts.is_empty()
    }

    /// The links that are missing or wrong.
    pub(super) fn changes(&self) -> Vec<(String, Change)> {
        let mut changes = self.diff.changes(|_, _| true);
        changes.retain(|(_, change)| *change != Change::Added);
        changes
    }

    /// The paths of the link folders, and of the scopes and folders of commands in them.
    pub(super) fn folders(&self) -> Vec<String> {
        self.skeleton.folders().map(str::to_owned).collect()
    }

    /// Without `judges` nothing is removed, and a link is made only where its place is free. Returns whether
    /// anything has changed.
    pub(super) fn write(&mut self, judges: Option<&Judges<'_>>) -> Result<bool> {
        let root = self.project.root();
        if !self.former_mounts.is_empty() {
            self.diff = self.skeleton.diff(root)?;
        }
        let mut is_changed = false;
        let mut taken = BTreeSet::from_iter(self.diff.strays.iter().map(String::as_str));
        if let Some(judges) = judges {
            is_changed = self.clear(judges)?;
            taken.clear();
        }
        // Nothing may be written through a link, which could lead out of the project.
        let is_free = |path: &str| lineage(path).all(|above| !taken.contains(above));
        let folders = Vec::from_iter(self.diff.missing_folders.iter().filter(|folder| is_free(folder)));
        parallel::try_each(parallel::cores(), &folders, |folder| fs_err::create_dir_all(root.join(folder)))?;
        let links = Vec::from_iter(self.diff.missing_links.iter().filter(|(path, _)| is_free(path)));
        parallel::try_batches(&links, |batch| {
            for (path, text) in batch {
                platform::link(text, &root.join(path), &root.join(path))?;
            }
            std::io::Result::Ok(())
        })?;
        Ok(is_changed || !links.is_empty())
    }

    /// Removes what installs have left, and makes room for the links. Returns whether there was anything.
    fn clear(&self, judges: &Judges<'_>) -> Result<bool> {
        let SkeletonDiff { strays, missing_folders, missing_links, .. } = &self.diff;
        let root = self.project.root();
        let needed = BTreeSet::from_iter(missing_links.iter().map(|(path, _)| path).chain(missing_folders));
        let is_in_the_way = |path: &Path| lineage(&spelling(path)).any(|above| needed.contains(&above.to_owned()));
        let mut work = Vec::new();
        let mut is_changed = false;
        for (path, provenance) in judges.judge(strays.iter().map(PathBuf::from))? {
            if !provenance.has_work() {
                disk::remove(&root.join(path))?;
                is_changed = true;
            } else if is_in_the_way(&path) || matches!(provenance, Provenance::Packages(_)) {
                work.push((path, provenance));
                is_changed = true;
            }
        }
        UserWork(work).set_aside(self.project)?;
        // What is left of the strays are the folders that held the packages and links.
        for path in strays {
            if needed.contains(path) {
                disk::remove(&root.join(path))?;
            } else {
                let _ = std::fs::remove_dir(root.join(path));
            }
        }
        Ok(is_changed)
    }
}
