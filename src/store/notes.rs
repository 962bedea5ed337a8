//! What the store keeps only to save time: plans. A note that is damaged or gone is a miss.
//!
//! ```text
//! BLAKE3 of the name and the rest | the rest
//! ```

use std::io::{self, Write};
use std::path::PathBuf;
use std::time::SystemTime;

use super::Store;
use super::inventory::blocks;
use crate::basics::digest::Blake3;
use crate::basics::disk::{self, Audience};

#[derive(Clone, Copy)]
pub(crate) enum CacheBucket {
    Plans,
    /// Earlier releases noted here what scripts read. Nothing is added, and GC removes what is there.
    Habits,
}

impl CacheBucket {
    pub(super) const ALL: [Self; 2] = [Self::Plans, Self::Habits];

    pub(super) fn folder(self) -> &'static str {
        match self {
            Self::Plans => "plans-v1",
            Self::Habits => "habits-v1",
        }
    }

    /// Past this, the least recently used go.
    fn most_bytes(self) -> u64 {
        match self {
            Self::Plans => 128 << 20,
            Self::Habits => 8 << 20,
        }
    }
}

fn checksum(name: Blake3, parts: &[&[u8]]) -> Blake3 {
    let mut hasher = blake3::Hasher::new();
    [&name.0[..]].iter().chain(parts).for_each(|part| _ = hasher.update(part));
    Blake3::from(&hasher)
}

impl Store {
    fn note_path(&self, bucket: CacheBucket, name: Blake3) -> PathBuf {
        self.root.join(bucket.folder()).join(name.to_string())
    }

    /// It counts as a use.
    pub(crate) fn read_note(&self, bucket: CacheBucket, name: Blake3) -> Option<Vec<u8>> {
        let path = self.note_path(bucket, name);
        let mut bytes = std::fs::read(&path).ok()?;
        let (sum, rest) = bytes.split_first_chunk()?;
        if *sum != checksum(name, &[rest]).0 {
            tracing::debug!("{} is damaged, and will be made again", path.display());
            return None;
        }
        let _ = std::fs::File::options().append(true).open(path).and_then(|it| it.set_modified(SystemTime::now()));
        bytes.drain(..32);
        Some(bytes)
    }

    /// The note is `parts`, end to end. Where it cannot be written, we do without.
    pub(crate) fn write_note(&self, bucket: CacheBucket, name: Blake3, parts: &[&[u8]]) {
        let (path, sum) = (self.note_path(bucket, name), checksum(name, parts));
        let write = |file: &mut std::fs::File| [&sum.0[..]].iter().chain(parts).try_for_each(|it| file.write_all(it));
        let written = crate::platform::create_private_dir(&self.root)
            .and_then(|()| disk::replace_with(&path, Audience::Private, write));
        if let Err(error) = written {
            return tracing::debug!("not kept for next time: {error}");
        }
        let (mut notes, mut room) = (self.notes(bucket), Some(bucket.most_bytes()));
        notes.sort_unstable_by(|a, b| b.cmp(a));
        for (_, bytes, other) in notes {
            room = room.and_then(|room| room.checked_sub(bytes));
            let _ = (room.is_none() && other != path).then(|| disk::remove(&other));
        }
        self.make_room(None, blocks(parts.iter().map(|part| part.len() as u64).sum()));
    }

    fn notes(&self, bucket: CacheBucket) -> Vec<(SystemTime, u64, PathBuf)> {
        self.loose_files(bucket.folder())
    }

    /// The last use, the disk and the path of each file in one of the store's folders.
    pub(super) fn loose_files(&self, folder: &str) -> Vec<(SystemTime, u64, PathBuf)> {
        let folder = self.root.join(folder);
        let files = disk::files_below(&folder, |_| false).into_iter();
        files
            .map(|(name, size, mtime)| (mtime.unwrap_or(SystemTime::UNIX_EPOCH), blocks(size), folder.join(name)))
            .collect()
    }

    pub(crate) fn size_of_notes(&self) -> u64 {
        CacheBucket::ALL.into_iter().flat_map(|bucket| self.notes(bucket)).map(|(_, bytes, _)| bytes).sum()
    }

    /// Returns the bytes that have gone, and those that stay.
    pub(super) fn drop_notes(&self, stays: impl Fn(SystemTime) -> bool, dry_run: bool) -> io::Result<[u64; 2]> {
        let mut totals = [0; 2];
        for (used, bytes, path) in CacheBucket::ALL.into_iter().flat_map(|bucket| self.notes(bucket)) {
            totals[usize::from(stays(used))] += bytes;
            (!stays(used) && !dry_run).then(|| disk::remove(&path)).transpose()?;
        }
        Ok(totals)
    }
}
