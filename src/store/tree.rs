//! Writes a package's tree from its spool, checks a tree before it is linked, and mends one that has been damaged.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::path::Path;
use std::sync::atomic::Ordering::Relaxed;

use super::contents::{Spool, verify};
use super::listing::{EntryId, FileInfo, Paths};
use super::{Contents, Damaged, MARKER, Store};
use crate::basics::{disk, parallel};
use crate::platform::{self, Dir};

/// Reading this much of a spool costs little more than reading one small file.
const WINDOW: u64 = 16 << 10;
/// A file up to this size is copied through the window. A larger one is streamed.
const MOST_BUFFERED: u64 = 256 << 10;

/// How closely the files of a tree are checked.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum TreeCheck {
    /// Each file's size, mode and mtime must be as they were written.
    Stat,
    /// Each file's bytes must also hash as the listing says.
    Hash,
}

impl Store {
    /// Writes the tree from the spool, or mends the tree that exists, and then lets the spool go. Contents without a
    /// spool are left alone.
    ///
    /// `may_go_on` is called before each file of a new tree. It may wait, and returns false to abandon the work.
    pub(crate) fn write_tree(&self, contents: &Contents, may_go_on: &(dyn Fn() -> bool + Sync)) -> io::Result<()> {
        let Some(spool) = contents.spool.lock().clone() else { return Ok(()) };
        let _span = tracing::debug_span!("fetch.extract").entered();
        let _pin = self.pin(contents.key);
        let mut writer = Writer::new(contents, &spool)?;
        if contents.tree.is_dir() {
            self.mend(&mut writer)?;
        } else {
            let temp = self.temp()?;
            writer.write_all(&temp.0, may_go_on).map_err(|error| match error.kind() {
                io::ErrorKind::AlreadyExists => io::Error::other(format!(
                    "two of its names differ only in case, which this volume ignores; use a case-sensitive one: {error}"
                )),
                _ => error,
            })?;
            match platform::move_into_place(&temp.0, &contents.tree) {
                // Another process has written the tree meanwhile.
                Err(_) if contents.tree.is_dir() => {}
                // A file is in the tree's place.
                Err(error) if error.kind() == io::ErrorKind::NotADirectory => {
                    disk::remove(&contents.tree)?;
                    platform::move_into_place(&temp.0, &contents.tree)?;
                }
                result => result?,
            }
        }
        *contents.spool.lock() = None;
        // The package may have been evicted while it waited to be written. Without a record, the cap would not count
        // it.
        if self.is_evicted(contents) {
            self.write_record(contents)?;
            self.make_room(Some(contents.key), contents.footprint());
        }
        Ok(())
    }

    /// Whether the package's record has gone from the store since `contents` was made.
    pub(crate) fn is_evicted(&self, contents: &Contents) -> bool {
        !self.record_path(contents.key).exists()
    }

    /// Replaces only the damaged files, so the others stay shared with checkouts.
    fn mend(&self, writer: &mut Writer<'_>) -> io::Result<()> {
        let contents = writer.contents;
        let top = contents.open_tree()?;
        let mut paths = Paths::new(contents.listing());
        for id in contents.listing().ids() {
            let path = contents.path(id);
            match contents.listing().file(id) {
                None if std::fs::symlink_metadata(&path).is_ok_and(|metadata| metadata.is_dir()) => {}
                None => {
                    disk::remove(&path)?;
                    fs_err::create_dir_all(&path)?;
                }
                Some(info) if contents.check_file(&top, paths.of(id), &info, TreeCheck::Hash).is_ok() => {}
                Some(info) => {
                    let temp = self.temp()?;
                    platform::create_file(&temp.0, info.executable)
                        .and_then(|file| writer.fill(id, &info, file))
                        .map_err(|error| disk::at(&temp.0, "write", error))?;
                    if path.is_dir() {
                        disk::remove(&path)?;
                    }
                    fs_err::rename(&temp.0, &path)?;
                }
            }
        }
        if !contents.marker_is_right() {
            self.write(&contents.tree.join(MARKER), &[contents.marker().as_bytes()])?;
        }
        contents.mark_checked()
    }
}

impl Contents {
    /// The text of the marker file at the top of a Mochi tree.
    fn marker(&self) -> String {
        format!("blake3={}\nsha256={}\n", self.record.hashes.blake3, self.record.hashes.sha256)
    }

    /// Writes the marker into the folder `top`, if this kind of tree has one.
    pub(super) fn write_marker(&self, top: &Path) -> io::Result<()> {
        if self.has_marker { fs_err::write(top.join(MARKER), self.marker()) } else { Ok(()) }
    }

    fn marker_is_right(&self) -> bool {
        !self.has_marker || std::fs::read(self.tree.join(MARKER)).is_ok_and(|bytes| bytes == self.marker().as_bytes())
    }

    /// Checks the whole tree before it is linked. One `stat` for each file shows any write through a hardlink. Trees
    /// are not flushed, so a tree from before this boot is hashed, whatever `check` says.
    pub(crate) fn check_tree(&self, check: TreeCheck) -> Result<(), Damaged> {
        let is_of_this_boot = platform::changed_in_this_boot(&fs_err::metadata(&self.tree).map_err(Damaged)?);
        if self.is_fresh.swap(false, Relaxed) {
            return Ok(());
        }
        let check = if is_of_this_boot { check } else { TreeCheck::Hash };
        parallel::try_batches(&Vec::from_iter(self.listing().ids()), |ids| {
            let top = self.open_tree().map_err(Damaged)?;
            let mut paths = Paths::new(self.listing());
            for &id in ids {
                let Some(info) = self.listing().file(id) else { continue };
                self.check_file(&top, paths.of(id), &info, check)
                    .map_err(|error| Damaged(disk::at(&self.path(id), "check", error)))?;
            }
            Ok(())
        })?;
        if !self.marker_is_right() {
            return Err(Damaged(io::Error::other(format!("its {MARKER} is wrong"))));
        }
        if !is_of_this_boot {
            // On a read-only store this only costs another hashing next time.
            let _ = self.mark_checked();
        }
        Ok(())
    }

    /// Moves the ctime of the tree's top into this boot, so that later checks need not hash the tree.
    fn mark_checked(&self) -> io::Result<()> {
        platform::seal(&self.tree, true, self.mtime())
    }

    fn check_file(&self, top: &Dir, path: &str, info: &FileInfo, check: TreeCheck) -> io::Result<()> {
        if !top.has_file(path, info.size, info.executable, self.mtime())? {
            return Err(io::Error::other("something has written to it"));
        }
        match check {
            TreeCheck::Stat => Ok(()),
            TreeCheck::Hash => verify(&platform::open_quietly(&self.tree.join(path))?, 0, info),
        }
    }

    pub(crate) fn open_tree(&self) -> io::Result<Dir> {
        Dir::open(&self.tree).map_err(|error| disk::at(&self.tree, "open", error))
    }
}

/// Copies files out of a spool. Each thread has its own.
struct Writer<'a> {
    contents: &'a Contents,
    spool: &'a Spool,
    source: File,
    spool_size: u64,
    /// The spool's bytes from `window_start` on. The next file is often among them.
    window: Vec<u8>,
    window_start: u64,
}

impl<'a> Writer<'a> {
    fn new(contents: &'a Contents, spool: &'a Spool) -> io::Result<Self> {
        let source = File::open(&spool.path.0)?;
        let spool_size = source.metadata()?.len();
        Ok(Self { contents, spool, source, spool_size, window: Vec::new(), window_start: 0 })
    }

    /// Writes the whole tree into a new folder at `top`.
    fn write_all(&self, top: &Path, may_go_on: &(dyn Fn() -> bool + Sync)) -> io::Result<()> {
        let listing = self.contents.listing();
        let failed = |id, error| disk::at(&top.join(listing.path(id)), "write", error);
        let dir = Dir::create(top).map_err(|error| failed(EntryId::ROOT, error))?;
        for id in listing.ids().skip(1).filter(|&id| listing.file(id).is_none()) {
            dir.create_folder(&listing.path(id)).map_err(|error| failed(id, error))?;
        }
        parallel::try_batches(&Vec::from_iter(listing.files()), |files| {
            let mut writer = Self::new(self.contents, self.spool)?;
            let mut paths = Paths::new(listing);
            for (id, info) in files {
                if !may_go_on() {
                    return Err(io::Error::from(io::ErrorKind::Interrupted));
                }
                dir.create_file(paths.of(*id), info.executable)
                    .and_then(|file| writer.fill(*id, info, file))
                    .map_err(|error| failed(*id, error))?;
            }
            Ok(())
        })?;
        self.contents.write_marker(top)
    }

    /// Copies one file's bytes from the spool into `file`, and gives it the package's mtime.
    fn fill(&mut self, id: EntryId, info: &FileInfo, mut file: File) -> io::Result<()> {
        let offset = self.spool.offsets[id.0 as usize];
        if info.size <= MOST_BUFFERED {
            file.write_all(self.read_through_window(offset, info.size)?)?;
        } else {
            self.source.seek(SeekFrom::Start(offset))?;
            if io::copy(&mut (&self.source).take(info.size), &mut file)? != info.size {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
        }
        file.set_modified(self.contents.mtime())
    }

    /// Returns `size` bytes of the spool from `offset`. It moves the window there if they are not in it.
    fn read_through_window(&mut self, offset: u64, size: u64) -> io::Result<&[u8]> {
        let window_end = self.window_start + self.window.len() as u64;
        if offset < self.window_start || offset + size > window_end {
            let readahead = WINDOW.min(self.spool_size.saturating_sub(offset));
            self.window.resize(size.max(readahead) as usize, 0);
            platform::read_exact_at(&self.source, &mut self.window, offset)?;
            self.window_start = offset;
        }
        Ok(&self.window[(offset - self.window_start) as usize..][..size as usize])
    }
}
