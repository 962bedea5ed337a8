//! Notes are what the store keeps only to save time, such as plans. A note that is damaged or gone is a cache miss.
//!
//! A note's file starts with a checksum:
//!
//! ```text
//! BLAKE3 of the name and the rest | the rest
//! ```

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use super::Store;
use super::inventory::blocks;
use crate::basics::digest::Blake3;
use crate::basics::disk::{self, Audience};

/// A kind of note. Each kind has a folder of its own.
#[derive(Clone, Copy)]
pub(crate) enum CacheBucket {
    Plans,
    /// The tails of wheels. There is one for each wheel of each project, so they are kept as long as packages are.
    Tails,
    /// Earlier releases noted here what scripts read. Nothing is added, and GC removes what is there.
    Habits,
}

impl CacheBucket {
    pub(super) const ALL: [Self; 3] = [Self::Plans, Self::Tails, Self::Habits];

    pub(super) fn folder(self) -> &'static str {
        match self {
            Self::Plans => "plans-v1",
            Self::Tails => "tails-v1",
            Self::Habits => "habits-v1",
        }
    }

    /// The bucket's size limit, if it has one of its own. Past it, the least recently used notes are removed.
    fn most_bytes(self) -> Option<u64> {
        match self {
            Self::Plans => Some(128 << 20),
            Self::Tails | Self::Habits => None,
        }
    }
}

/// A file that belongs to no package's entry: a note, a listing or a package's facts. Files sort by their last use.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct LooseFile {
    last_use: SystemTime,
    /// The disk space that the file takes.
    pub(super) bytes: u64,
    pub(super) path: PathBuf,
}

/// The disk space of the notes that GC has removed, and of those that it has left.
#[derive(Default)]
pub(super) struct NoteTotals {
    pub(super) freed: u64,
    pub(super) kept: u64,
}

fn checksum(name: Blake3, parts: &[&[u8]]) -> Blake3 {
    let mut hasher = blake3::Hasher::new();
    hasher.update(&name.0);
    for part in parts {
        hasher.update(part);
    }
    Blake3::from(&hasher)
}

impl Store {
    fn note_path(&self, bucket: CacheBucket, name: Blake3) -> PathBuf {
        self.root.join(bucket.folder()).join(name.to_string())
    }

    pub(super) fn has_note(&self, bucket: CacheBucket, name: Blake3) -> bool {
        self.note_path(bucket, name).exists()
    }

    /// Reads a note, and marks it as just used. Returns `None` if the note is missing or damaged.
    pub(crate) fn read_note(&self, bucket: CacheBucket, name: Blake3) -> Option<Vec<u8>> {
        let path = self.note_path(bucket, name);
        let mut bytes = std::fs::read(&path).ok()?;
        let (sum, rest) = bytes.split_first_chunk()?;
        if *sum != checksum(name, &[rest]).0 {
            tracing::debug!("{} is damaged, and will be made again", path.display());
            return None;
        }
        if let Ok(file) = std::fs::File::options().append(true).open(path) {
            let _ = file.set_modified(SystemTime::now());
        }
        bytes.drain(..32);
        Some(bytes)
    }

    /// Saves `parts`, end to end, as a note. A failure is only logged, since a note only saves time.
    pub(crate) fn write_note(&self, bucket: CacheBucket, name: Blake3, parts: &[&[u8]]) {
        let path = self.note_path(bucket, name);
        let sum = checksum(name, parts);
        let write = |file: &mut std::fs::File| {
            file.write_all(&sum.0)?;
            for part in parts {
                file.write_all(part)?;
            }
            Ok(())
        };
        let written = crate::platform::create_private_dir(&self.root)
            .and_then(|()| disk::replace_with(&path, Audience::Private, write));
        if let Err(error) = written {
            tracing::debug!("not kept for next time: {error}");
            return;
        }
        self.trim_bucket(bucket, &path);
        self.make_room(None, blocks(parts.iter().map(|part| part.len() as u64).sum()));
    }

    /// Removes the least recently used notes that do not fit into the bucket, apart from the one at `spared`.
    fn trim_bucket(&self, bucket: CacheBucket, spared: &Path) {
        let Some(most_bytes) = bucket.most_bytes() else { return };
        let mut notes = self.notes(bucket);
        notes.sort_unstable_by(|a, b| b.cmp(a));
        let mut total = 0u64;
        for note in notes {
            total = total.saturating_add(note.bytes);
            if total > most_bytes && note.path != spared {
                let _ = disk::remove(&note.path);
            }
        }
    }

    fn notes(&self, bucket: CacheBucket) -> Vec<LooseFile> {
        self.loose_files(bucket.folder())
    }

    /// Lists the files in one of the store's folders.
    pub(super) fn loose_files(&self, folder: &str) -> Vec<LooseFile> {
        let folder = self.root.join(folder);
        disk::files_below(&folder, |_| false)
            .into_iter()
            .map(|(name, size, mtime)| LooseFile {
                last_use: mtime.unwrap_or(SystemTime::UNIX_EPOCH),
                bytes: blocks(size),
                path: folder.join(name),
            })
            .collect()
    }

    /// The disk space that all notes take.
    pub(crate) fn size_of_notes(&self) -> u64 {
        CacheBucket::ALL.into_iter().flat_map(|bucket| self.notes(bucket)).map(|note| note.bytes).sum()
    }

    /// Removes each note for whose last use `stays` is false. A dry run only counts them.
    pub(super) fn drop_notes(&self, stays: impl Fn(SystemTime) -> bool, dry_run: bool) -> io::Result<NoteTotals> {
        let mut totals = NoteTotals::default();
        for note in CacheBucket::ALL.into_iter().flat_map(|bucket| self.notes(bucket)) {
            if stays(note.last_use) {
                totals.kept += note.bytes;
                continue;
            }
            totals.freed += note.bytes;
            if !dry_run {
                disk::remove(&note.path)?;
            }
        }
        Ok(totals)
    }
}
