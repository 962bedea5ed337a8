//! Holds the frames of a large archive that have arrived so far, each at its place in a sparse file, and reads files
//! from them. The module `pieces` says what frames and pieces are.

use std::collections::VecDeque;
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;

use super::listing::{EntryId, Listing};
use super::pieces::{PIECE, Table};
use super::{Damaged, Store, Temp};
use crate::basics::digest::Blake3;
use crate::error::{Code, Error, Result};
use crate::plan::Package;
use crate::platform;

/// This many frames are kept decompressed, since hundreds of small files share a frame, and a piece of a large file
/// lies in two.
const UNPACKED_FRAMES: usize = 6;

/// A large archive whose table has arrived, and perhaps some of its frames.
pub(crate) struct Partial {
    listing: Arc<Listing>,
    table: Table,
    path: Temp,
    /// For each frame, whether it has arrived.
    present: Mutex<Vec<bool>>,
    /// The frames that were decompressed last, newest first, each with its index.
    unpacked: Mutex<VecDeque<(usize, Arc<Vec<u8>>)>>,
}

/// A range of bytes in one file of a package.
#[derive(Clone)]
pub(crate) struct Part {
    pub(crate) entry: EntryId,
    pub(crate) span: Range<u64>,
}

impl Store {
    /// Starts a partial archive from its first bytes. Returns `None` if `head` has no table that fits the listing.
    pub(crate) fn begin_partial(&self, listing: Arc<Listing>, head: &[u8]) -> io::Result<Option<Partial>> {
        let Some(table) = Table::parse(head, &listing) else { return Ok(None) };
        let path = self.temp()?;
        let present = Mutex::new(vec![false; table.frames.len()]);
        fs_err::write(&path.0, &head[..table.frames[0].span.start as usize])?;
        Ok(Some(Partial { listing, table, path, present, unpacked: Mutex::default() }))
    }
}

impl Partial {
    /// Opens the archive, which is whole once it has all its frames.
    pub(crate) fn open_archive(&self) -> io::Result<fs_err::File> {
        fs_err::File::open(&self.path.0)
    }

    pub(crate) fn frame_count(&self) -> usize {
        self.table.frames.len()
    }

    /// Returns the bytes of the archive that a run of one or more frames takes.
    pub(crate) fn span(&self, frames: &Range<usize>) -> Range<u64> {
        self.table.frames[frames.start].span.start..self.table.frames[frames.end - 1].span.end
    }

    /// Whether all of these frames have arrived.
    pub(crate) fn has(&self, frames: Range<usize>) -> bool {
        self.present.lock()[frames].iter().all(|&is_present| is_present)
    }

    /// Returns the pieces of its file that a part touches.
    fn pieces(&self, part: &Part) -> Range<u64> {
        let end = part.span.end.min(self.listing.file(part.entry).map_or(0, |info| info.size));
        if part.span.start < end { part.span.start / PIECE..end.div_ceil(PIECE) } else { 0..0 }
    }

    /// Returns the frames that are needed to read and check a part.
    pub(crate) fn frames(&self, part: &Part) -> Range<usize> {
        let Some(info) = self.listing.file(part.entry) else { return 0..0 };
        let span = self.table.locate(part.entry, &info, self.pieces(part));
        if span.is_empty() { 0..0 } else { frames_of(&span) }
    }

    /// Checks and keeps the frames that `source` yields. It fails at a damaged frame, and the earlier ones stay.
    pub(crate) fn add(
        &self,
        package: &Package,
        frames: Range<usize>,
        origin: &str,
        mut source: impl Read,
    ) -> Result<()> {
        let mut file = fs_err::File::options().write(true).open(&self.path.0)?;
        let mut bytes = Vec::new();
        for (index, frame) in frames.clone().zip(&self.table.frames[frames]) {
            bytes.clear();
            source.by_ref().take(frame.span.end - frame.span.start).read_to_end(&mut bytes)?;
            if Blake3::of(&bytes) != frame.hash {
                return Err(Error::new(Code::BlobMismatch, format!("a piece of {package} is damaged"))
                    .detail(format_args!("bytes {} to {} of {origin}", frame.span.start, frame.span.end))
                    .hint("nothing of it was served; tell the registry's owner, or try a mirror with `--registry`"));
            }
            file.seek(SeekFrom::Start(frame.span.start))?;
            file.write_all(&bytes)?;
            self.present.lock()[index] = true;
        }
        Ok(())
    }

    /// Reads a part and checks it against the listing. Returns `None` if some of its frames have not arrived.
    pub(crate) fn read(&self, part: &Part) -> Option<Result<Vec<u8>, Damaged>> {
        if !self.has(self.frames(part)) {
            return None;
        }
        Some(self.try_read(part).map_err(Damaged))
    }

    fn try_read(&self, part: &Part) -> io::Result<Vec<u8>> {
        let info = self.listing.file(part.entry).ok_or(io::ErrorKind::IsADirectory)?;
        let mut wanted = Vec::new();
        let mut piece = Vec::new();
        for index in self.pieces(part) {
            let span = self.table.locate(part.entry, &info, index..index + 1);
            piece.clear();
            for frame in frames_of(&span) {
                piece.extend(overlap(&self.unpack(frame)?, frame as u64 * PIECE, &span));
            }
            if !self.table.is_piece(part.entry, &info, index, &piece) {
                return Err(io::Error::other(format!("`{}` differs from its listing", self.listing.path(part.entry))));
            }
            wanted.extend(overlap(&piece, index * PIECE, &part.span));
        }
        Ok(wanted)
    }

    /// Decompresses a frame, or takes it from those that were decompressed last.
    fn unpack(&self, frame: usize) -> io::Result<Arc<Vec<u8>>> {
        if let Some((_, bytes)) = self.unpacked.lock().iter().find(|(index, _)| *index == frame) {
            return Ok(bytes.clone());
        }
        let span = &self.table.frames[frame].span;
        let mut packed = vec![0; (span.end - span.start) as usize];
        platform::read_exact_at(&platform::open_quietly(&self.path.0)?, &mut packed, span.start)?;
        let bytes = Arc::new(zstd::bulk::decompress(&packed, PIECE as usize)?);
        let mut unpacked = self.unpacked.lock();
        unpacked.truncate(UNPACKED_FRAMES - 1);
        unpacked.push_front((frame, bytes.clone()));
        Ok(bytes)
    }
}

/// Returns the frames that hold a range of the tar.
fn frames_of(tar: &Range<u64>) -> Range<usize> {
    (tar.start / PIECE) as usize..tar.end.div_ceil(PIECE) as usize
}

/// Returns those of `bytes` that lie within `span`, given that the first of them is at position `start`.
fn overlap<'a>(bytes: &'a [u8], start: u64, span: &Range<u64>) -> &'a [u8] {
    let [from, to] = [span.start, span.end].map(|at| at.saturating_sub(start).min(bytes.len() as u64) as usize);
    &bytes[from..to]
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::basics::digest::Digest;
    use crate::basics::home::Home;
    use crate::mochi::archive::{Archive, Builder};
    use crate::store::pieces::{LARGE, head_length};

    const SIZES: [u64; 8] = [0, 1, PIECE - 1, PIECE, PIECE + 1, 2 * PIECE, 3 * PIECE + 7, 5 * PIECE];

    fn file(size: u64) -> (String, Vec<u8>) {
        let mut random = fastrand::Rng::with_seed(size);
        (format!("{}/{size}", "long".repeat(size as usize % 50 + 1)), Vec::from_iter((0..size).map(|_| random.u8(..))))
    }

    fn archive() -> Archive {
        let mut builder = Builder::by_size(LARGE).unwrap();
        for (path, bytes) in SIZES.map(file) {
            builder.add(&path, false, bytes.len() as u64, &bytes[..]).unwrap();
        }
        builder.finish().unwrap()
    }

    /// Says for each file whether it was served, both whole and in part. Returns `None` if the table is refused. Wrong
    /// bytes fail the test.
    fn served(bytes: &[u8], listing: &Arc<Listing>) -> Option<[bool; SIZES.len()]> {
        let home = tempfile::tempdir().unwrap();
        let store = Store::new(&Home(home.path().into()));
        let partial = store.begin_partial(listing.clone(), &bytes[..head_length(listing) as usize]).unwrap()?;
        let package = Package {
            name: "big".parse().unwrap(),
            version: "1.0.0".parse().unwrap(),
            digest: Digest::Tree(listing.hash()),
            format: crate::plan::ArchiveFormat::TarOfFiles,
            listing: None,
            size: None,
            source: crate::plan::Source::Unknown,
        };
        for frame in 0..partial.frame_count() {
            let start = partial.span(&(frame..frame + 1)).start as usize;
            let _ = partial.add(&package, frame..frame + 1, "a test", bytes.get(start..).unwrap_or_default());
        }
        Some(SIZES.map(|size| {
            let (path, expected) = file(size);
            [0..u64::MAX, size / 3..size / 2, size..size + 9].into_iter().all(|span| {
                let read = partial.read(&Part { entry: listing.find(&path).unwrap(), span: span.clone() });
                let Some(Ok(actual)) = read else { return false };
                assert!(actual == overlap(&expected, 0, &span));
                true
            })
        }))
    }

    #[test]
    fn files_of_every_size_are_read_back() {
        let Archive { bytes, listing } = archive();
        assert_eq!(served(&bytes, &listing.into()), Some([true; SIZES.len()]));
    }

    #[test]
    fn a_table_that_lies_serves_no_wrong_byte() {
        let Archive { bytes, listing } = archive();
        let listing = Arc::new(listing);
        let mut outcomes = std::collections::BTreeSet::new();
        let table = 17..17 + u32::from_le_bytes(bytes[13..17].try_into().unwrap()) as usize - 32;
        // The files' offsets and hashes are at the end of the table.
        for at in table.clone().rev().take(540).step_by(7) {
            let mut forged = bytes.clone();
            forged[at] ^= 1;
            let sum = Blake3::of(&forged[table.clone()]);
            forged[table.end..][..32].copy_from_slice(&sum.0);
            outcomes.insert(served(&forged, &listing).map(|files| files.contains(&false)));
        }
        assert!(outcomes.contains(&None) && outcomes.contains(&Some(true)), "{outcomes:?}");
    }
}
