//! Unplugged packages: private copies in `node_modules`, which an install never checks or mends.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use crate::digest::Blake3;
use crate::disk::{self, Audience};
use crate::error::Result;
use crate::home::ProjectDir;
use crate::plan::RelPath;
use crate::text;

/// In `.mochi`.
const LEDGER: &str = "copies.json";
/// In `.mochi`: the names given to `mochi unplug`, one to a line.
const BY_HAND: &str = "unplugged.txt";
/// In a `node_modules`: copies that had been edited, and had to make way.
const EDITED: &str = ".mochi-edited";

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Ledger {
    pub(super) copies: BTreeMap<RelPath, Copy>,
    /// The project's own scripts have yet to succeed on this tree.
    pub(super) is_unfinished: bool,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct Copy {
    /// What it is a copy of, with the patches for it.
    pub(super) signature: Blake3,
    /// Its files as the install left them.
    pub(super) baseline: Blake3,
    /// The install that wrote it has not got to its end.
    pub(super) is_new: bool,
    /// The scripts that have run in it, and the node that they ran with.
    pub(super) built: Option<Blake3>,
    /// A script in it began and did not succeed.
    pub(super) is_broken: bool,
    /// It is optional, and was removed because its script failed.
    pub(super) is_dropped: bool,
}

impl Copy {
    pub(super) fn is_edited(&self, folder: &Path) -> bool {
        self.baseline != fingerprint(folder)
    }
}

impl Ledger {
    pub(super) fn load(project: &ProjectDir) -> Self {
        let read = || serde_json::from_slice::<Self>(&std::fs::read(project.private(LEDGER)).ok()?).ok();
        let mut ledger = read().unwrap_or_default();
        // These get removed, and the file might have come with a checkout.
        ledger.copies.retain(|path, _| path.components().rev().skip(1).any(|name| name == "node_modules"));
        ledger
    }

    pub(super) fn save(&self, project: &ProjectDir) -> Result<()> {
        let path = project.private(LEDGER);
        if *self == Self::load(project) {
            return Ok(());
        }
        Ok(match *self == Self::default() {
            true => disk::remove(&path),
            false => disk::replace(&path, &serde_json::to_vec(self).map_err(std::io::Error::from)?, Audience::Shared),
        }?)
    }

    /// npm has been at work if its hidden lockfile is there, and may have undone our scripts.
    pub(super) fn distrust_after_npm(&mut self, project: &ProjectDir) {
        if project.root().join("node_modules/.package-lock.json").exists() {
            self.copies.values_mut().for_each(|copy| (copy.built, copy.is_dropped) = (None, false));
        }
    }

    pub(super) fn missing<'a>(&'a self, project: &'a ProjectDir) -> impl Iterator<Item = &'a RelPath> {
        self.copies
            .iter()
            .filter(|(path, copy)| !copy.is_dropped && !is_real_folder(project, path))
            .map(|(path, _)| path)
    }

    /// Removes the copies that `keeps` refuses. One that was edited is set aside instead.
    pub(super) fn retire(&mut self, project: &ProjectDir, keeps: impl Fn(&RelPath, &Copy) -> bool) -> Result<()> {
        let retired: Vec<_> = self.copies.extract_if(.., |path, copy| !keeps(path, copy)).collect();
        for (path, copy) in retired.iter().filter(|(path, _)| is_real_folder(project, path)) {
            let folder = project.root().join(path.as_str());
            if !copy.is_edited(&folder) {
                disk::remove(&folder)?;
                continue;
            }
            let aside = unused_place(project.root(), path);
            disk::rename(&folder, &project.root().join(&aside))?;
            tracing::warn!("{path} has changed since it was unplugged; that copy is now {}", aside.display());
        }
        self.save(project)
    }
}

/// Whether it is a folder that is reached through no link.
pub(super) fn is_real_folder(project: &ProjectDir, path: &RelPath) -> bool {
    let folder = project.root().join(path.as_str());
    let mut inside = folder.ancestors().take_while(|folder| !folder.ends_with("node_modules"));
    inside.all(|folder| std::fs::symlink_metadata(folder).is_ok_and(|metadata| metadata.is_dir()))
}

fn unused_place(root: &Path, path: &RelPath) -> PathBuf {
    let (holder, name) = path.as_str().rsplit_once("node_modules/").unwrap_or_default();
    let place = |number| PathBuf::from(format!("{holder}node_modules/{EDITED}/{}-{number}", name.replace('/', "+")));
    (1..u32::MAX).map(place).find(|place| !root.join(place).exists()).unwrap_or_default()
}

/// A hash of every name, size and mtime in a folder.
pub(super) fn fingerprint(top: &Path) -> Blake3 {
    let (mut facts, mut stack) = (Vec::new(), vec![top.to_owned()]);
    while let Some(folder) = stack.pop() {
        for entry in std::fs::read_dir(folder).into_iter().flatten().flatten() {
            match entry.metadata() {
                Ok(metadata) if metadata.is_dir() => stack.push(entry.path()),
                metadata => {
                    // Archives of `node_modules` keep only whole seconds.
                    let seconds = |time: std::time::SystemTime| {
                        time.duration_since(std::time::UNIX_EPOCH).ok().map(|age| age.as_secs())
                    };
                    let state =
                        metadata.ok().map(|metadata| (metadata.len(), metadata.modified().ok().and_then(seconds)));
                    facts.push(format!("{:?} {state:?}", entry.path().strip_prefix(top)));
                }
            }
        }
    }
    facts.sort_unstable();
    Blake3::of(facts.join("\n").as_bytes())
}

pub(crate) fn by_hand(project: &ProjectDir) -> Result<Vec<String>> {
    let list = text::read(&project.private(BY_HAND), text::MAX_MANIFEST)?.unwrap_or_default();
    Ok(list.split_whitespace().map(str::to_owned).collect())
}

pub(crate) fn save_by_hand(project: &ProjectDir, names: &[String]) -> Result<()> {
    let list: String = names.iter().map(|name| format!("{name}\n")).collect();
    Ok(disk::replace(&project.private(BY_HAND), list.as_bytes(), Audience::Shared)?)
}
