//! Writes one top-level package, with all that is nested in it, aside and then into place.
//!
//! The folders are made first, then the files and the links. The folders get their mtimes last, since each new entry
//! would move them.

use std::collections::{HashMap, HashSet};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::Halt;
use super::cache::Folders;
use super::link::{FileTraits, Linker, Sharing};
use crate::basics::disk::{self, IfFound};
use crate::basics::parallel;
use crate::eager::skeleton;
use crate::plan::layout::Layout;
use crate::platform::{self, Dir};
use crate::store::Temp;
use crate::store::listing::Paths;
use crate::tree::{Attr, Ino, Name, Shareable, Tree, Type};

const COPY_CHUNK: u64 = 1 << 20;

/// Writes packages of a tree to the disk.
pub(super) struct Writer<'a> {
    pub(super) tree: &'a Tree,
    /// The tops of the places whose files must not be hardlinks.
    pub(super) duplicates: &'a HashSet<Ino>,
    pub(super) layout: &'a Layout,
    pub(super) linker: &'a Linker,
}

/// The files of one folder: those that can be shared with the store, and those that have to be copied.
struct FolderFiles {
    /// The folder's path in the package, which is empty or ends in `/`.
    prefix: String,
    shared: Option<Shareable>,
    copied: Vec<(Name, Attr)>,
}

impl FolderFiles {
    fn len(&self) -> usize {
        self.copied.len() + self.shared.as_ref().map_or(0, |shared| shared.entries.len())
    }
}

impl Writer<'_> {
    /// Writes the package at `top`, and returns its folders. `staging` is an unused path on the same filesystem as
    /// `target`. If `target` is free, the package is renamed to it. Otherwise what is there stays, and the package is
    /// returned as [`Staged`], to be put in its place later.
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

    /// Writes the folder `top` at `new`, from where it will be renamed to `target`. Returns the folders in it.
    fn write_folder(&self, top: Attr, new: &Temp, target: &Path) -> Result<Folders, Halt> {
        let mut folders = vec![(String::new(), top)];
        let mut files = Vec::new();
        let mut links = Vec::new();
        let failed = |path: &str, error| disk::at(&new.0.join(path), "create", error);
        let dir = disk::in_folder(new.0.parent().unwrap_or(&new.0), || Dir::create(&new.0));
        let dir = dir.map_err(|error| failed("", error))?;
        // `folders` is also the queue of this walk: `files` has one item for each folder that has been visited.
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
            files.push(FolderFiles { prefix, shared, copied });
        }
        self.write_files(&dir, files).map_err(|halt| match halt {
            Halt::Failed(error) => Halt::Failed(error.context(format!("could not write {}", target.display()))),
            needs_fetch @ Halt::NeedsFetch => needs_fetch,
        })?;
        for (path, text) in &links {
            if !skeleton::is_dangling_bin(self.layout, path, text) {
                let final_path = target.join(path.strip_prefix(&new.0).unwrap_or(path));
                skeleton::make_link(self.layout, text, path, &final_path)?;
            }
        }
        for (prefix, attr) in &folders {
            dir.seal(prefix, attr.mtime)?;
        }
        Ok(folders.into_iter().map(|(prefix, attr)| (prefix, attr.mtime)).collect())
    }

    /// Writes the files into folders that exist below `dir`, on all cores if they are many.
    fn write_files(&self, dir: &Dir, mut folders: Vec<FolderFiles>) -> Result<(), Halt> {
        let mut sources = HashMap::new();
        for Shareable { top, contents, .. } in folders.iter().filter_map(|files| files.shared.as_ref()) {
            // If the store has lost the tree, its files are copied. The copies find the loss, and have it restored.
            sources.entry(*top).or_insert_with(|| contents.open_tree().ok());
        }
        // A folder takes one new name at a time, so each folder goes to one thread, the fullest first.
        folders.sort_by_key(|files| std::cmp::Reverse(files.len()));
        let is_large = folders.iter().map(FolderFiles::len).sum::<usize>() >= parallel::MANY_FILES;
        let threads = if is_large { parallel::cores() } else { 1 };
        parallel::try_each(threads, &folders, |FolderFiles { prefix, shared, copied }| {
            if let Some(shared) = shared {
                self.share(shared, sources[&shared.top].as_ref(), (dir, prefix))?;
            }
            for (name, attr) in copied {
                self.copy(attr, (dir, &format!("{prefix}{}", name.text())))?;
            }
            Ok(())
        })
    }

    /// Shares one folder's files with `source`, which is their package's tree in the store. Any file that cannot be
    /// shared is copied.
    fn share(&self, files: &Shareable, source: Option<&Dir>, (dir, prefix): (&Dir, &str)) -> Result<(), Halt> {
        let Shareable { top, contents, entries } = files;
        let listing = contents.listing();
        let mtime = contents.mtime();
        let is_duplicate = self.duplicates.contains(top);
        // Both paths are built in buffers that all the files use in turn.
        let mut source_paths = Paths::new(listing);
        let mut path = prefix.to_owned();
        for &entry in entries {
            path.truncate(prefix.len());
            path += listing.name(entry);
            let is_executable = listing.file(entry).is_some_and(|info| info.executable);
            let traits = FileTraits { is_executable, mtime, is_duplicate };
            let sharing = match source {
                Some(source) => self.linker.share((source, source_paths.of(entry)), (dir, &path), traits)?,
                None => Sharing::MustCopy,
            };
            if sharing == Sharing::MustCopy {
                self.copy(&self.tree.attr(top.at(entry))?, (dir, &path))?;
            }
        }
        Ok(())
    }

    /// Writes a file of the tree as a copy, from bytes that are checked as they are read.
    fn copy(&self, attr: &Attr, (dir, path): (&Dir, &str)) -> Result<(), Halt> {
        let file = self.tree.file(attr.ino)?;
        let failed = |action, error| disk::at(&dir.path.join(path), action, error);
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
    /// Puts the package in its place. Returns the old one, which has been moved aside and is removed on drop.
    fn swap(self) -> io::Result<Temp> {
        let old = Temp(self.new.0.with_extension("old"));
        match platform::rename(&self.target, &old.0).if_found() {
            // overlayfs will not rename a folder that comes from a lower layer.
            Err(error) if error.kind() == io::ErrorKind::CrossesDevices => disk::remove(&self.target)?,
            Err(error) => return Err(error),
            Ok(_) => {}
        }
        platform::rename(&self.new.0, &self.target)?;
        Ok(old)
    }
}

/// The folders in which packages are written, which are removed when the last owner is dropped.
///
/// Each writer is an owner, since writers go on for a moment after another's failure has ended the install. If their
/// folder were emptied under them, they would rename what was left of a package into its place.
pub(super) type StagingFolders = Arc<Vec<Temp>>;

/// Packages that replace others only once all are whole, so that a failure leaves the old install working.
#[derive(Default)]
pub(crate) struct Replacements {
    pub(super) staged: Vec<Staged>,
    pub(super) _staging: StagingFolders,
}

impl Replacements {
    /// Swaps all the packages in, and then removes the old ones.
    pub(crate) fn put_in_place(self) -> io::Result<()> {
        let mut replaced = Vec::new();
        for staged in self.staged {
            replaced.push(staged.swap()?);
        }
        parallel::try_each(parallel::cores(), &replaced, |old| disk::remove(&old.0))
    }
}
