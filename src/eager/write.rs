//! Writes one top-level package, with all that is nested in it, aside and then into place.

use std::collections::{HashMap, HashSet};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use super::Halt;
use super::cache::Folders;
use super::link::{Facts, Linker};
use crate::basics::disk::{self, IfFound};
use crate::basics::parallel;
use crate::eager::skeleton;
use crate::plan::layout::Layout;
use crate::platform::{self, Dir};
use crate::store::Temp;
use crate::store::listing::Paths;
use crate::tree::{Attr, Ino, Name, Shareable, Tree, Type};

const COPY_CHUNK: u64 = 1 << 20;

pub(super) struct Writer<'a> {
    pub(super) tree: &'a Tree,
    pub(super) twins: &'a HashSet<Ino>,
    pub(super) layout: &'a Layout,
    pub(super) linker: &'a Linker,
}

/// The files of one folder.
struct Files {
    /// Empty, or ending in `/`.
    prefix: String,
    shared: Option<Shareable>,
    copied: Vec<(Name, Attr)>,
}

impl Files {
    fn len(&self) -> usize {
        self.copied.len() + self.shared.as_ref().map_or(0, |shared| shared.entries.len())
    }
}

impl Writer<'_> {
    /// `staging` is an unused path on the same filesystem as `target`. Where there is something at
    /// `target`, that stays, and the package is returned to be put in its place.
    pub(super) fn write(&self, top: Attr, staging: PathBuf, target: &Path) -> Result<(Folders, Option<Staged>), Halt> {
        let new = Temp(staging.with_extension("new"));
        let folders = if top.kind == Type::File {
            let above = staging.parent().unwrap_or(&staging);
            let name = new.0.file_name().unwrap_or_default().to_string_lossy();
            fs_err::create_dir_all(above)?;
            self.copy(&top, (&Dir::open(above)?, &name))?;
            Folders::new()
        } else {
            self.write_folder(top, &new, target)?
        };
        if fs_err::symlink_metadata(target).if_found()?.is_some() {
            return Ok((folders, Some(Staged { new, target: target.into() })));
        }
        platform::rename(&new.0, target)?;
        Ok((folders, None))
    }

    /// Writes the folder `top` at `new`, and returns the folders in it.
    fn write_folder(&self, top: Attr, new: &Temp, target: &Path) -> Result<Folders, Halt> {
        let (mut folders, mut files, mut links) = (vec![(String::new(), top)], Vec::new(), Vec::new());
        let failed = |path: &str, error| disk::at(&new.0.join(path), "create", error);
        let dir = disk::in_folder(new.0.parent().unwrap_or(&new.0), || Dir::create(&new.0));
        let dir = dir.map_err(|error| failed("", error))?;
        while let Some((prefix, folder)) = folders.get(files.len()).cloned() {
            let (shared, mut copied) = self.tree.split_shareable(folder.ino)?;
            for (name, attr) in copied.extract_if(.., |(_, attr)| matches!(attr.kind, Type::Folder | Type::Link)) {
                let path = format!("{prefix}{}", name.text());
                if attr.kind == Type::Link {
                    links.push((new.0.join(path), self.tree.read_link(attr.ino)?.text()));
                } else {
                    dir.create_folder(&path).map_err(|error| failed(&path, error))?;
                    folders.push((path + "/", attr));
                }
            }
            files.push(Files { prefix, shared, copied });
        }
        self.fill(&dir, files).map_err(|halt| match halt {
            Halt::Failed(error) => Halt::Failed(error.context(format!("could not write {}", target.display()))),
            needs_fetch @ Halt::NeedsFetch => needs_fetch,
        })?;
        for (path, text) in links.iter().filter(|(path, text)| !skeleton::is_dangling_bin(self.layout, path, text)) {
            skeleton::make_link(self.layout, text, path, &target.join(path.strip_prefix(&new.0).unwrap_or(path)))?;
        }
        for (prefix, attr) in &folders {
            dir.seal(prefix, attr.mtime)?;
        }
        Ok(folders.into_iter().map(|(prefix, attr)| (prefix, attr.mtime)).collect())
    }

    fn fill(&self, dir: &Dir, mut folders: Vec<Files>) -> Result<(), Halt> {
        let mut sources = HashMap::new();
        for Shareable { top, contents, .. } in folders.iter().filter_map(|files| files.shared.as_ref()) {
            // Where the store has lost the tree, the copies find that out, and restore it.
            sources.entry(*top).or_insert_with(|| contents.open_tree().ok());
        }
        // A folder takes one new name at a time, so each goes to one thread, the fullest first.
        folders.sort_by_key(|files| std::cmp::Reverse(files.len()));
        let is_large = folders.iter().map(Files::len).sum::<usize>() >= parallel::MANY_FILES;
        parallel::try_each(
            if is_large { parallel::cores() } else { 1 },
            &folders,
            |Files { prefix, shared, copied }| {
                shared
                    .iter()
                    .try_for_each(|shared| self.share(shared, sources[&shared.top].as_ref(), (dir, prefix)))?;
                copied.iter().try_for_each(|(name, attr)| self.copy(attr, (dir, &format!("{prefix}{}", name.text()))))
            },
        )
    }

    fn share(&self, files: &Shareable, source: Option<&Dir>, (dir, prefix): (&Dir, &str)) -> Result<(), Halt> {
        let Shareable { top, contents, entries } = files;
        let (listing, mtime, is_twin) = (contents.listing(), contents.mtime(), self.twins.contains(top));
        let (mut paths, mut path) = (Paths::new(listing), prefix.to_owned());
        for &entry in entries {
            path.truncate(prefix.len());
            path += listing.name(entry);
            let facts = Facts { is_executable: listing.file(entry).is_some_and(|it| it.executable), mtime, is_twin };
            let share = |source| self.linker.share((source, paths.of(entry)), (dir, &path), facts);
            if !source.map_or(Ok(false), share)? {
                self.copy(&self.tree.attr(top.at(entry))?, (dir, &path))?;
            }
        }
        Ok(())
    }

    fn copy(&self, attr: &Attr, (dir, path): (&Dir, &str)) -> Result<(), Halt> {
        let (file, failed) = (self.tree.file(attr.ino)?, |what, error| disk::at(&dir.path.join(path), what, error));
        let mut copy = dir.create_file(path, attr.is_executable()).map_err(|error| failed("create", error))?;
        for offset in (0..attr.size).step_by(COPY_CHUNK as usize) {
            copy.write_all(&file.read(offset, COPY_CHUNK)?).map_err(|error| failed("write", error))?;
        }
        Ok(copy.set_modified(attr.mtime)?)
    }
}

/// A package that is whole, and waits beside the one that it is to replace.
pub(super) struct Staged {
    new: Temp,
    target: PathBuf,
}

impl Staged {
    /// Returns what was there, which is removed when that is dropped.
    fn swap(self) -> io::Result<Temp> {
        let old = Temp(self.new.0.with_extension("old"));
        match platform::rename(&self.target, &old.0).if_found() {
            // overlayfs will not rename a folder that comes from a lower layer.
            Err(error) if error.kind() == io::ErrorKind::CrossesDevices => disk::remove(&self.target)?,
            moved => drop(moved?),
        }
        platform::rename(&self.new.0, &self.target)?;
        Ok(old)
    }
}

/// Packages that replace others only once all are whole, so that a failure leaves the old install working.
#[derive(Default)]
pub(crate) struct Replacements {
    pub(super) staged: Vec<Staged>,
    /// The folders that those are in, which go when this does.
    pub(super) _staging: Vec<Temp>,
}

impl Replacements {
    pub(crate) fn put_in_place(self) -> io::Result<()> {
        let old = self.staged.into_iter().map(Staged::swap).collect::<io::Result<Vec<_>>>()?;
        parallel::try_each(parallel::cores(), &old, |old| disk::remove(&old.0))
    }
}
