//! Writes a package's tree from its spool, and mends one that has been damaged.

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

impl Store {
    /// Makes the tree whole, and lets the spool go. `pause` runs between files; it may wait, and
    /// returns false to abandon the work.
    pub(crate) fn write_tree(&self, contents: &Contents, pause: &(dyn Fn() -> bool + Sync)) -> io::Result<()> {
        let Some(spool) = contents.spool.lock().clone() else { return Ok(()) };
        let _span = tracing::debug_span!("fetch.extract").entered();
        let _pin = self.pin(contents.key);
        let mut writer = Writer::new(contents, &spool)?;
        if contents.tree.is_dir() {
            self.mend(&mut writer)?;
        } else {
            let temp = self.temp()?;
            writer.write_all(&temp.0, pause).map_err(|error| match error.kind() {
                io::ErrorKind::AlreadyExists => io::Error::other(format!(
                    "two of its names differ only in case, which this volume ignores; use a case-sensitive one: {error}"
                )),
                _ => error,
            })?;
            match platform::move_into_place(&temp.0, &contents.tree) {
                Err(_) if contents.tree.is_dir() => {}
                Err(error) if error.kind() == io::ErrorKind::NotADirectory => {
                    disk::remove(&contents.tree)?;
                    platform::move_into_place(&temp.0, &contents.tree)?;
                }
                result => result?,
            }
        }
        *contents.spool.lock() = None;
        // Evicted while it waited to be written. Without a record, the cap would not count it.
        if self.is_evicted(contents) {
            self.write_record(contents)?;
            self.make_room(Some(contents.key), contents.footprint());
        }
        Ok(())
    }

    pub(crate) fn is_evicted(&self, contents: &Contents) -> bool {
        !self.record_path(contents.key).exists()
    }

    /// Replaces only the damaged files, so the others stay shared with checkouts.
    fn mend(&self, writer: &mut Writer<'_>) -> io::Result<()> {
        let contents = writer.contents;
        let (top, mut paths) = (contents.open_tree()?, Paths::new(contents.listing()));
        for id in contents.listing().ids() {
            let path = contents.path(id);
            match contents.listing().file(id) {
                None if std::fs::symlink_metadata(&path).is_ok_and(|metadata| metadata.is_dir()) => {}
                None => {
                    disk::remove(&path)?;
                    fs_err::create_dir_all(&path)?;
                }
                Some(info) if contents.check_file(&top, paths.of(id), &info, true).is_ok() => {}
                Some(info) => {
                    let temp = self.temp()?;
                    let create = platform::create_file(&temp.0, info.executable);
                    create
                        .and_then(|file| writer.fill(id, &info, file))
                        .map_err(|it| disk::at(&temp.0, "write", it))?;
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
    fn marker(&self) -> String {
        format!("blake3={}\nsha256={}\n", self.record.hashes.blake3, self.record.hashes.sha256)
    }

    pub(super) fn write_marker(&self, top: &Path) -> io::Result<()> {
        if self.has_marker { fs_err::write(top.join(MARKER), self.marker()) } else { Ok(()) }
    }

    fn marker_is_right(&self) -> bool {
        !self.has_marker || std::fs::read(self.tree.join(MARKER)).is_ok_and(|bytes| bytes == self.marker().as_bytes())
    }

    /// Checks the whole tree before it is linked: one `stat` a file, which shows any write through
    /// a hardlink. Trees are not flushed, so one from before this boot is hashed as well.
    pub(crate) fn check_tree(&self, always_hash: bool) -> Result<(), Damaged> {
        let is_of_this_boot = platform::changed_in_this_boot(&fs_err::metadata(&self.tree).map_err(Damaged)?);
        if self.is_fresh.swap(false, Relaxed) {
            return Ok(());
        }
        let hash = always_hash || !is_of_this_boot;
        parallel::try_batches(&Vec::from_iter(self.listing().ids()), |ids| {
            let (top, mut paths) = (self.open_tree().map_err(Damaged)?, Paths::new(self.listing()));
            ids.iter().filter_map(|&id| Some((id, self.listing().file(id)?))).try_for_each(|(id, info)| {
                self.check_file(&top, paths.of(id), &info, hash)
                    .map_err(|error| Damaged(disk::at(&self.path(id), "check", error)))
            })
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

    /// Moves the ctime of the tree's top into this boot.
    fn mark_checked(&self) -> io::Result<()> {
        platform::seal(&self.tree, true, self.mtime())
    }

    fn check_file(&self, top: &Dir, path: &str, info: &FileInfo, hash: bool) -> io::Result<()> {
        if !top.has_file(path, info.size, info.executable, self.mtime())? {
            return Err(io::Error::other("something has written to it"));
        }
        if hash { verify(&platform::open_quietly(&self.tree.join(path))?, 0, info) } else { Ok(()) }
    }

    pub(crate) fn open_tree(&self) -> io::Result<Dir> {
        Dir::open(&self.tree).map_err(|error| disk::at(&self.tree, "open", error))
    }
}

struct Writer<'a> {
    contents: &'a Contents,
    spool: &'a Spool,
    source: File,
    size: u64,
    /// The spool's bytes from this offset. The next file is often among them.
    window: (u64, Vec<u8>),
}

impl<'a> Writer<'a> {
    fn new(contents: &'a Contents, spool: &'a Spool) -> io::Result<Self> {
        let source = File::open(&spool.path.0)?;
        Ok(Self { contents, spool, size: source.metadata()?.len(), source, window: Default::default() })
    }

    fn write_all(&self, top: &Path, pause: &(dyn Fn() -> bool + Sync)) -> io::Result<()> {
        let listing = self.contents.listing();
        let failed = |id, error| disk::at(&top.join(listing.path(id)), "write", error);
        let dir = Dir::create(top).map_err(|error| failed(EntryId::ROOT, error))?;
        for id in listing.ids().skip(1).filter(|&id| listing.file(id).is_none()) {
            dir.create_folder(&listing.path(id)).map_err(|error| failed(id, error))?;
        }
        parallel::try_batches(&Vec::from_iter(listing.files()), |files| {
            let (mut writer, mut paths) = (Self::new(self.contents, self.spool)?, Paths::new(listing));
            let mut write =
                |id, info: &FileInfo| writer.fill(id, info, dir.create_file(paths.of(id), info.executable)?);
            files.iter().try_for_each(|(id, info)| match pause() {
                true => write(*id, info).map_err(|error| failed(*id, error)),
                false => Err(io::ErrorKind::Interrupted.into()),
            })
        })?;
        self.contents.write_marker(top)
    }

    fn fill(&mut self, id: EntryId, info: &FileInfo, mut file: File) -> io::Result<()> {
        let offset = self.spool.offsets[id.0 as usize];
        if info.size <= 256 << 10 {
            let (start, bytes) = &mut self.window;
            if offset < *start || offset + info.size > *start + bytes.len() as u64 {
                bytes.resize(info.size.max(WINDOW.min(self.size.saturating_sub(offset))) as usize, 0);
                platform::read_exact_at(&self.source, bytes, offset)?;
                *start = offset;
            }
            file.write_all(&bytes[(offset - *start) as usize..][..info.size as usize])?;
        } else {
            self.source.seek(SeekFrom::Start(offset))?;
            if io::copy(&mut (&self.source).take(info.size), &mut file)? != info.size {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
        }
        file.set_modified(self.contents.mtime())
    }
}
