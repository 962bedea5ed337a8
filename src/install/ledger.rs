//! Unplugged packages: private copies in `node_modules`, which an install never checks or mends.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use serde::{Deserialize, Serialize};

use crate::basics::digest::{Blake3, Key};
use crate::basics::disk::{self, Audience};
use crate::basics::home::ProjectDir;
use crate::basics::text;
use crate::error::Result;
use crate::plan::RelPath;

/// In `.mochi`.
pub(super) const LEDGER: &str = "copies.json";
/// In `.mochi`: the names given to `mochi unplug`, one to a line.
pub(super) const BY_HAND: &str = "unplugged.txt";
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

    /// Forgets the copies that npm has replaced with its own. Then sets aside any folder that is
    /// about to be unplugged and has been edited already.
    pub(super) fn meet_strangers<'a>(
        &mut self,
        project: &ProjectDir,
        wanted: impl Iterator<Item = &'a RelPath>,
    ) -> Result<()> {
        let by_npm =
            std::fs::metadata(project.root().join("node_modules/.package-lock.json")).and_then(|it| it.modified()).ok();
        let mtimes = |path: &RelPath| {
            let files = is_real_folder(project, path)
                .then(|| disk::files_below(&project.root().join(path.as_str()), |_| false));
            Vec::from_iter(files.into_iter().flatten().filter_map(|(.., mtime)| mtime))
        };
        // Only our files are dated in the past.
        let is_ours = |mtimes: &[SystemTime]| mtimes.iter().any(|mtime| *mtime < Key::latest_mtime());
        self.copies.retain(|path, copy| by_npm.is_none() || copy.is_dropped || is_ours(&mtimes(path)));
        for path in wanted.filter(|path| !self.copies.contains_key(*path)) {
            let mtimes = mtimes(path);
            let written_at = if is_ours(&mtimes) { Some(Key::latest_mtime()) } else { by_npm };
            if written_at.is_some_and(|time| mtimes.iter().any(|mtime| *mtime > time)) {
                set_aside(project, path)?;
            }
        }
        Ok(())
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
            if copy.is_edited(&folder) { set_aside(project, path)? } else { disk::remove(&folder)? }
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
    let (holder, name) = path.as_str().split_once("node_modules/").unwrap_or_default();
    let place = |number| PathBuf::from(format!("{holder}node_modules/{EDITED}/{}-{number}", name.replace('/', "+")));
    (1..u32::MAX).map(place).find(|place| !root.join(place).exists()).unwrap_or_default()
}

pub(super) fn set_aside(project: &ProjectDir, path: &RelPath) -> Result<()> {
    let aside = unused_place(project.root(), path);
    crate::platform::move_into_place(&project.root().join(path.as_str()), &project.root().join(&aside))?;
    tracing::warn!("{path} has changed since it was installed; that copy is now {}", aside.display());
    Ok(())
}

pub(super) fn fingerprint(top: &Path) -> Blake3 {
    let mut hasher = blake3::Hasher::new();
    for (path, size, mtime) in disk::files_below(top, |_| false) {
        let nanos =
            mtime.and_then(|time| time.duration_since(SystemTime::UNIX_EPOCH).ok()).unwrap_or_default().as_nanos();
        hasher.update(path.as_os_str().as_encoded_bytes()).update(format!("\0{size} {nanos}\0").as_bytes());
    }
    Blake3::from(&hasher)
}

pub(crate) fn by_hand(project: &ProjectDir) -> Result<Vec<String>> {
    let list = text::read(&project.private(BY_HAND), text::MAX_MANIFEST)?.unwrap_or_default();
    Ok(list.split_whitespace().map(str::to_owned).collect())
}

pub(crate) fn save_by_hand(project: &ProjectDir, names: &[String]) -> Result<()> {
    let list: String = names.iter().map(|name| format!("{name}\n")).collect();
    Ok(disk::replace(&project.private(BY_HAND), list.as_bytes(), Audience::Shared)?)
}
