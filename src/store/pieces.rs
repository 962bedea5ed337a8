//! A large archive is cut into zstd frames that unpack by themselves, behind a table of them. To any other reader it is
//! an ordinary archive. `docs/formats.md` has the layout.
//!
//! A *frame* is a compressed stretch of the tar, and the unit of download. A *piece* is a stretch of one file, and the
//! unit of checking. [`Cutter`] writes such an archive, and [`Table`] reads its table.
//!
//! No lock pins the table. It says where to look, and what is found there is checked against the listing: BLAKE3 is a
//! tree, so the hashes of a file's pieces must add up to the hash of the file.

use std::collections::HashMap;
use std::io::{self, Read, Write};
use std::ops::Range;

use blake3::hazmat::{ChainingValue, HasherExt, Mode, merge_subtrees_non_root, merge_subtrees_root};

use super::listing::{EntryId, FileInfo, Listing};
use crate::basics::digest::Blake3;

/// The bytes of the tar that one frame holds, and the bytes of a file that one hash covers.
pub(crate) const PIECE: u64 = 256 << 10;
/// A package is cut into frames if its files have at least this many bytes. Below that, the round trips would cost more
/// than they save.
pub(crate) const LARGE: u64 = 8 << 20;

/// The first bytes of a cut archive: an empty frame, since readers tell zstd by its first bytes, and then the start of
/// a skippable frame, which holds the table.
pub(crate) const OPENING: &[u8] = b"\x28\xb5\x2f\xfd\x20\x00\x01\x00\x00\x50\x2a\x4d\x18";
const MAGIC: &[u8] = b"mochipc1";
/// An upper bound on the headers and padding of any one file in a tar.
const HEADERS: u64 = 4096;

/// Whether a package is large enough to be cut into frames.
pub(crate) fn is_large(listing: &Listing) -> bool {
    listing.files().fold(0, |sum, (_, info)| info.size.saturating_add(sum)) >= LARGE
}

/// The number of hashes that the table has for a file of this size. A file of one piece needs none, since the listing
/// has its hash.
fn hash_count(size: u64) -> u64 {
    if size > PIECE { size.div_ceil(PIECE) } else { 0 }
}

/// Hashes a piece as the subtree that it is in its file's BLAKE3.
fn piece_hash(index: u64, bytes: &[u8]) -> ChainingValue {
    blake3::Hasher::new().set_input_offset(index * PIECE).update(bytes).finalize_non_root()
}

/// Merges the hashes of two or more pieces into those of the left and the right subtree.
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

/// Merges the hashes of two or more pieces into the BLAKE3 of their file.
fn file_hash(hashes: &[ChainingValue]) -> Blake3 {
    let [left, right] = halves(hashes);
    Blake3(*merge_subtrees_root(&left, &right, Mode::Hash).as_bytes())
}

/// What the table says of one file.
#[derive(Default)]
struct FileLocation {
    /// Where the file's bytes start in the tar.
    offset: u32,
    /// The hash of each piece of the file.
    hashes: Vec<ChainingValue>,
}

/// A writer that takes a tar, and compresses each [`PIECE`] bytes of it into a frame of their own.
pub(crate) struct Cutter {
    compressor: zstd::bulk::Compressor<'static>,
    /// The bytes of the tar that are not in a frame yet.
    pending: Vec<u8>,
    /// The bytes of the tar that have been written so far.
    tar_length: u64,
    /// The finished frames, end to end.
    frames: Vec<u8>,
    /// Each frame's length and hash, as the table has them.
    index: Vec<u8>,
    locations: HashMap<String, FileLocation>,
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
        Ok(Self {
            compressor: zstd::bulk::Compressor::new(level)?,
            pending: Vec::new(),
            tar_length: 0,
            frames: Vec::new(),
            index: Vec::new(),
            locations: HashMap::new(),
        })
    }

    /// Records the place and the hashes of the file whose entry has just been written.
    pub(crate) fn note(&mut self, path: &str, size: u64, mut file: Sampler<impl Read>) -> io::Result<()> {
        if !file.piece.is_empty() && hash_count(size) > 0 {
            file.end_piece();
        }
        file.hashes.truncate(hash_count(size) as usize);
        // The tar so far ends with the file's bytes, padded to whole blocks.
        let offset = self.tar_length.saturating_sub(size.next_multiple_of(512));
        let offset = u32::try_from(offset).map_err(io::Error::other)?;
        self.locations.insert(path.into(), FileLocation { offset, hashes: file.hashes });
        Ok(())
    }

    /// Compresses the pending bytes into a frame.
    fn cut(&mut self) -> io::Result<()> {
        let frame = self.compressor.compress(&self.pending)?;
        self.index.extend((frame.len() as u32).to_le_bytes());
        self.index.extend(Blake3::of(&frame).0);
        self.frames.extend(frame);
        self.pending.clear();
        Ok(())
    }

    /// Ends the last frame, and returns all frames. They are a readable archive that lacks only its table.
    pub(crate) fn frames(&mut self) -> io::Result<&[u8]> {
        if !self.pending.is_empty() {
            self.cut()?;
        }
        Ok(&self.frames)
    }

    /// Puts the table in front of the frames, and returns the whole archive. `listing` must come from unpacking what
    /// [`Self::frames`] returned.
    pub(crate) fn finish(mut self, listing: &Listing) -> Vec<u8> {
        let mut table = [MAGIC, &(self.tar_length.div_ceil(PIECE) as u32).to_le_bytes(), &self.index].concat();
        for (id, _) in listing.files() {
            let location = self.locations.remove(&listing.path(id)).unwrap_or_default();
            table.extend(location.offset.to_le_bytes());
            table.extend(location.hashes.as_flattened());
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
        self.tar_length += length as u64;
        if self.pending.len() as u64 == PIECE {
            self.cut()?;
        }
        Ok(length)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// What the table says of one frame.
pub(crate) struct Frame {
    /// Where the frame is in the archive.
    pub(crate) span: Range<u64>,
    /// The hash of the compressed bytes. It tells a damaged download from a wrong table, and vouches for nothing.
    pub(super) hash: Blake3,
}

/// The table at the head of a cut archive, which says where each frame and each file is.
pub(crate) struct Table {
    pub(crate) frames: Vec<Frame>,
    locations: HashMap<EntryId, FileLocation>,
}

/// Takes `N` bytes off the front of `bytes`.
fn take<const N: usize>(bytes: &mut &[u8]) -> Option<[u8; N]> {
    let (first, rest) = bytes.split_first_chunk()?;
    *bytes = rest;
    Some(*first)
}

/// Computes how many of an archive's first bytes are sure to hold its table.
pub(crate) fn head_length(listing: &Listing) -> u64 {
    let mut tar_length = HEADERS;
    // The opening, the table's length, its magic, its frame count and its checksum.
    let mut length = (OPENING.len() + 4 + MAGIC.len() + 4 + 32) as u64;
    for size in listing.files().map(|(_, info)| info.size.min(super::unpack::MAX_FILE)) {
        tar_length += size + HEADERS;
        // The file's offset, and the hashes of its pieces.
        length += 4 + 32 * hash_count(size);
    }
    // Each frame's length and hash.
    length += (4 + 32) * tar_length.div_ceil(PIECE);
    length.min(super::listing::MAX_LISTING)
}

impl Table {
    /// Reads the table at the start of `head`. Returns `None` if there is no table, or if it does not fit the listing.
    pub(crate) fn parse(head: &[u8], listing: &Listing) -> Option<Self> {
        let mut rest = head.strip_prefix(OPENING)?;
        let length = u32::from_le_bytes(take(&mut rest)?) as usize;
        let (table, sum) = rest.get(..length)?.split_last_chunk()?;
        let mut rest = table.strip_prefix(MAGIC)?;
        if Blake3::of(table).0 != *sum {
            return None;
        }
        let mut frames = Vec::new();
        let mut end = (OPENING.len() + 4 + length) as u64;
        for _ in 0..u32::from_le_bytes(take(&mut rest)?) {
            let length = u64::from(u32::from_le_bytes(take(&mut rest)?));
            if !(1..2 * PIECE).contains(&length) {
                return None;
            }
            frames.push(Frame { span: end..end + length, hash: Blake3(take(&mut rest)?) });
            end += length;
        }
        let mut locations = HashMap::new();
        for (id, info) in listing.files() {
            let offset = u32::from_le_bytes(take(&mut rest)?);
            let hashes = (0..hash_count(info.size)).map(|_| take(&mut rest)).collect::<Option<Vec<_>>>()?;
            let adds_up = hashes.is_empty() || file_hash(&hashes) == info.hash;
            let fits = u64::from(offset) + info.size <= frames.len() as u64 * PIECE;
            if !adds_up || !fits {
                return None;
            }
            locations.insert(id, FileLocation { offset, hashes });
        }
        (rest.is_empty() && !frames.is_empty() && end <= super::MAX_BLOB).then_some(Self { frames, locations })
    }

    /// Returns where these pieces of a file are in the tar.
    pub(crate) fn locate(&self, id: EntryId, info: &FileInfo, pieces: Range<u64>) -> Range<u64> {
        let start = self.locations.get(&id).map_or(0, |location| u64::from(location.offset));
        start + (pieces.start * PIECE).min(info.size)..start + (pieces.end * PIECE).min(info.size)
    }

    /// Whether `bytes` hash as the piece `index` of a file must.
    pub(super) fn is_piece(&self, id: EntryId, info: &FileInfo, index: u64, bytes: &[u8]) -> bool {
        match self.locations.get(&id).and_then(|location| location.hashes.get(index as usize)) {
            Some(hash) => !bytes.is_empty() && piece_hash(index, bytes) == *hash,
            None => Blake3::of(bytes) == info.hash,
        }
    }
}
