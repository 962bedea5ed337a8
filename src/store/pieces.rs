//! A large archive is cut into zstd frames that unpack by themselves, behind a table of them. To
//! any other reader it is an ordinary archive. `docs/formats.md` has the layout.
//!
//! No lock pins the table. It says where to look, and what is found is held to the listing: BLAKE3
//! is a tree, so the hashes of a file's pieces must add up to that of the file.

use std::collections::HashMap;
use std::io::{self, Read, Write};
use std::ops::Range;

use blake3::hazmat::{ChainingValue, HasherExt, Mode, merge_subtrees_non_root, merge_subtrees_root};

use super::listing::{EntryId, FileInfo, Listing};
use crate::basics::digest::Blake3;

/// The tar that one frame holds, and the part of a file that one hash covers.
pub(crate) const PIECE: u64 = 256 << 10;
/// The bytes of files from which a package is cut. Below it, the round trips would cost more.
pub(crate) const LARGE: u64 = 8 << 20;

/// An empty frame, since readers tell zstd by its first bytes; then the start of one that they skip.
pub(crate) const OPENING: &[u8] = b"\x28\xb5\x2f\xfd\x20\x00\x01\x00\x00\x50\x2a\x4d\x18";
const MAGIC: &[u8] = b"mochipc1";
/// More than the headers and padding of any file in a tar.
const HEADERS: u64 = 4096;

pub(crate) fn is_large(listing: &Listing) -> bool {
    listing.files().fold(0, |sum, (_, info)| info.size.saturating_add(sum)) >= LARGE
}

/// None for a file of one piece, which has its hash in the listing.
fn hash_count(size: u64) -> u64 {
    if size > PIECE { size.div_ceil(PIECE) } else { 0 }
}

fn piece_hash(index: u64, bytes: &[u8]) -> ChainingValue {
    blake3::Hasher::new().set_input_offset(index * PIECE).update(bytes).finalize_non_root()
}

/// The two subtrees of two or more pieces.
fn halves(hashes: &[ChainingValue]) -> [ChainingValue; 2] {
    let (left, right) = hashes.split_at(hashes.len().next_power_of_two() / 2);
    [left, right].map(|half| match half {
        [only] => *only,
        _ => {
            let [left, right] = halves(half);
            merge_subtrees_non_root(&left, &right, Mode::Hash)
        }
    })
}

#[derive(Default)]
struct Place {
    /// In the tar.
    offset: u32,
    hashes: Vec<ChainingValue>,
}

/// Takes a tar, and compresses each piece of it alone.
pub(crate) struct Cutter {
    compressor: zstd::bulk::Compressor<'static>,
    pending: Vec<u8>,
    taken: u64,
    frames: Vec<u8>,
    /// Each frame's length and hash.
    index: Vec<u8>,
    places: HashMap<String, Place>,
}

/// Hashes the pieces of a file that is read through it.
pub(crate) struct Sampler<R> {
    source: R,
    piece: Vec<u8>,
    hashes: Vec<ChainingValue>,
}

impl<R: Read> Sampler<R> {
    pub(crate) fn new(source: R) -> Self {
        Self { source, piece: Vec::new(), hashes: Vec::new() }
    }

    fn end_piece(&mut self) {
        self.hashes.push(piece_hash(self.hashes.len() as u64, &self.piece));
        self.piece.clear();
    }
}

impl<R: Read> Read for Sampler<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = self.source.by_ref().take(PIECE - self.piece.len() as u64).read(buffer)?;
        self.piece.extend(&buffer[..length]);
        if self.piece.len() as u64 == PIECE {
            self.end_piece();
        }
        Ok(length)
    }
}

impl Cutter {
    pub(crate) fn new(level: i32) -> io::Result<Self> {
        let (pending, frames, index, places) = Default::default();
        Ok(Self { compressor: zstd::bulk::Compressor::new(level)?, taken: 0, pending, frames, index, places })
    }

    /// Notes the file whose entry has just been written.
    pub(crate) fn note(&mut self, path: &str, size: u64, mut file: Sampler<impl Read>) -> io::Result<()> {
        if !file.piece.is_empty() && hash_count(size) > 0 {
            file.end_piece();
        }
        file.hashes.truncate(hash_count(size) as usize);
        let offset = u32::try_from(self.taken.saturating_sub(size.next_multiple_of(512))).map_err(io::Error::other)?;
        self.places.insert(path.into(), Place { offset, hashes: file.hashes });
        Ok(())
    }

    fn cut(&mut self) -> io::Result<()> {
        let frame = self.compressor.compress(&self.pending)?;
        self.index.extend((frame.len() as u32).to_le_bytes().into_iter().chain(Blake3::of(&frame).0));
        self.frames.extend(frame);
        self.pending.clear();
        Ok(())
    }

    /// An archive that lacks only its head.
    pub(crate) fn frames(&mut self) -> io::Result<&[u8]> {
        if !self.pending.is_empty() {
            self.cut()?;
        }
        Ok(&self.frames)
    }

    /// `listing` is that of `frames`.
    pub(crate) fn finish(mut self, listing: &Listing) -> Vec<u8> {
        let mut table = [MAGIC, &(self.taken.div_ceil(PIECE) as u32).to_le_bytes(), &self.index].concat();
        for (id, _) in listing.files() {
            let place = self.places.remove(&listing.path(id)).unwrap_or_default();
            table.extend(place.offset.to_le_bytes().iter().chain(place.hashes.as_flattened()));
        }
        table.extend(Blake3::of(&table).0);
        self.frames.splice(..0, [OPENING, &(table.len() as u32).to_le_bytes(), &table].concat());
        self.frames
    }
}

impl Write for Cutter {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let length = bytes.len().min(PIECE as usize - self.pending.len());
        self.pending.extend(&bytes[..length]);
        self.taken += length as u64;
        if self.pending.len() as u64 == PIECE {
            self.cut()?;
        }
        Ok(length)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

pub(crate) struct Frame {
    /// In the archive.
    pub(crate) span: Range<u64>,
    /// It tells a damaged download from a wrong table, and vouches for nothing.
    pub(super) hash: Blake3,
}

pub(crate) struct Table {
    pub(crate) frames: Vec<Frame>,
    places: HashMap<EntryId, Place>,
}

fn take<const N: usize>(bytes: &mut &[u8]) -> Option<[u8; N]> {
    let (first, rest) = bytes.split_first_chunk()?;
    *bytes = rest;
    Some(*first)
}

/// How many of an archive's first bytes are sure to hold its table.
pub(crate) fn head_length(listing: &Listing) -> u64 {
    let (mut tar, mut length) = (HEADERS, (OPENING.len() + 4 + MAGIC.len() + 4 + 32) as u64);
    for size in listing.files().map(|(_, info)| info.size.min(super::unpack::MAX_FILE)) {
        (tar, length) = (tar + size + HEADERS, length + 4 + 32 * hash_count(size));
    }
    (length + 36 * tar.div_ceil(PIECE)).min(super::listing::MAX_LISTING)
}

impl Table {
    /// `None` unless `head` starts with a table that fits the listing.
    pub(crate) fn parse(head: &[u8], listing: &Listing) -> Option<Self> {
        let mut rest = head.strip_prefix(OPENING)?;
        let length = u32::from_le_bytes(take(&mut rest)?) as usize;
        let (table, sum) = rest.get(..length)?.split_last_chunk()?;
        let mut rest = table.strip_prefix(MAGIC).filter(|_| Blake3::of(table).0 == *sum)?;
        let (mut frames, mut places, mut end) = (Vec::new(), HashMap::new(), (OPENING.len() + 4 + length) as u64);
        for _ in 0..u32::from_le_bytes(take(&mut rest)?) {
            let length = Some(u32::from_le_bytes(take(&mut rest)?).into()).filter(|it| (1..2 * PIECE).contains(it))?;
            frames.push(Frame { span: end..end + length, hash: Blake3(take(&mut rest)?) });
            end += length;
        }
        for (id, info) in listing.files() {
            let offset = u32::from_le_bytes(take(&mut rest)?);
            let hashes = (0..hash_count(info.size)).map(|_| take(&mut rest)).collect::<Option<Vec<_>>>()?;
            let adds_up = hashes.is_empty() || {
                let [left, right] = halves(&hashes);
                *merge_subtrees_root(&left, &right, Mode::Hash).as_bytes() == info.hash.0
            };
            let fits = u64::from(offset) + info.size <= frames.len() as u64 * PIECE;
            places.insert(id, (adds_up && fits).then_some(Place { offset, hashes })?);
        }
        (rest.is_empty() && !frames.is_empty() && end <= super::MAX_BLOB).then_some(Self { frames, places })
    }

    /// Where these pieces of a file are in the tar.
    pub(crate) fn locate(&self, id: EntryId, info: &FileInfo, pieces: Range<u64>) -> Range<u64> {
        let start = self.places.get(&id).map_or(0, |place| u64::from(place.offset));
        start + (pieces.start * PIECE).min(info.size)..start + (pieces.end * PIECE).min(info.size)
    }

    pub(super) fn is_piece(&self, id: EntryId, info: &FileInfo, index: u64, bytes: &[u8]) -> bool {
        match self.places.get(&id).and_then(|place| place.hashes.get(index as usize)) {
            Some(hash) => !bytes.is_empty() && piece_hash(index, bytes) == *hash,
            None => Blake3::of(bytes) == info.hash,
        }
    }
}
