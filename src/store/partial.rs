//! Those frames of a large archive that have arrived, each at its place in a sparse file.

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

/// Hundreds of small files share a frame, and a piece of a large one lies in two.
const UNPACKED_FRAMES: usize = 6;

pub(crate) struct Partial {
    listing: Arc<Listing>,
    table: Table,
    path: Temp,
    present: Mutex<Vec<bool>>,
    unpacked: Mutex<VecDeque<(usize, Arc<Vec<u8>>)>>,
}

/// Bytes of a file.
#[derive(Clone)]
pub(crate) struct Part {
    pub(crate) entry: EntryId,
    pub(crate) span: Range<u64>,
}

impl Store {
    /// `None` if the archive that starts with `head` has no table to go by.
    pub(crate) fn begin_partial(&self, listing: Arc<Listing>, head: &[u8]) -> io::Result<Option<Partial>> {
        let Some(table) = Table::parse(head, &listing) else { return Ok(None) };
        let (path, present) = (self.temp()?, Mutex::new(vec![false; table.frames.len()]));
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

    /// Where one or more frames are in the archive.
    pub(crate) fn span(&self, frames: &Range<usize>) -> Range<u64> {
        self.table.frames[frames.start].span.start..self.table.frames[frames.end - 1].span.end
    }

    pub(crate) fn has(&self, frames: Range<usize>) -> bool {
        self.present.lock()[frames].iter().all(|&it| it)
    }

    fn pieces(&self, part: &Part) -> Range<u64> {
        let end = part.span.end.min(self.listing.file(part.entry).map_or(0, |info| info.size));
        if part.span.start < end { part.span.start / PIECE..end.div_ceil(PIECE) } else { 0..0 }
    }

    /// The frames that it takes to check a part.
    pub(crate) fn frames(&self, part: &Part) -> Range<usize> {
        let span = self.listing.file(part.entry).map(|info| self.table.locate(part.entry, &info, self.pieces(part)));
        span.filter(|span| !span.is_empty()).map_or(0..0, |span| frames_of(&span))
    }

    /// Keeps the frames that `source` yields, up to a damaged one.
    pub(crate) fn add(
        &self,
        package: &Package,
        frames: Range<usize>,
        origin: &str,
        mut source: impl Read,
    ) -> Result<()> {
        let (mut file, mut bytes) = (fs_err::File::options().write(true).open(&self.path.0)?, Vec::new());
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

    /// Checked bytes, if their frames are here.
    pub(crate) fn read(&self, part: &Part) -> Option<Result<Vec<u8>, Damaged>> {
        self.has(self.frames(part)).then(|| self.try_read(part).map_err(Damaged))
    }

    fn try_read(&self, part: &Part) -> io::Result<Vec<u8>> {
        let info = self.listing.file(part.entry).ok_or(io::ErrorKind::IsADirectory)?;
        let (mut wanted, mut piece) = (Vec::new(), Vec::new());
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

fn frames_of(tar: &Range<u64>) -> Range<usize> {
    (tar.start / PIECE) as usize..tar.end.div_ceil(PIECE) as usize
}

/// What `bytes`, which begin at `start`, have of `span`.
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

    /// For each file, whether it was served whole and in part. Wrong bytes fail the test.
    fn served(bytes: &[u8], listing: &Arc<Listing>) -> Option<[bool; SIZES.len()]> {
        let home = tempfile::tempdir().unwrap();
        let store = Store::new(&Home(home.path().into()));
        let partial = store.begin_partial(listing.clone(), &bytes[..head_length(listing) as usize]).unwrap()?;
        let (name, version) = ("big".parse().unwrap(), "1.0.0".parse().unwrap());
        let (digest, source) = (Digest::Tree(listing.hash()), crate::plan::Source::Unknown);
        let package =
            Package { name, version, digest, format: crate::plan::ArchiveFormat::TarOfFiles, listing: None, source };
        for frame in 0..partial.frame_count() {
            let start = partial.span(&(frame..frame + 1)).start as usize;
            let _ = partial.add(&package, frame..frame + 1, "a test", bytes.get(start..).unwrap_or_default());
        }
        Some(SIZES.map(|size| {
            let (path, expected) = file(size);
            [0..u64::MAX, size / 3..size / 2, size..size + 9].into_iter().all(|span| {
                let read = partial.read(&Part { entry: listing.find(&path).unwrap(), span: span.clone() });
                read.and_then(Result::ok).inspect(|it| assert!(it == overlap(&expected, 0, &span))).is_some()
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
        let (listing, mut outcomes) = (Arc::new(listing), std::collections::BTreeSet::new());
        let table = 17..17 + u32::from_le_bytes(bytes[13..17].try_into().unwrap()) as usize - 32;
        // Offsets and hashes of files are at its end.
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
