//! Reads a wheel, which is a zip of regular files and folders.
//!
//! A zip describes each entry twice: in the *directory* at its end, and in a header before the entry's bytes. Installers
//! that go by different ones could be shown different files, so the two have to agree.
//!
//! `directory` reads and checks the former, and this file unpacks the entries. `tail` is what can be learnt of a wheel
//! from a few ranges of it, which `excerpt` collects. `arriving` lets a wheel be unpacked during its download.

mod arriving;
mod directory;
mod excerpt;
mod tail;

use std::io::Read;

use rawzip::{CompressionMethod, ReaderAt};

use super::listing::{FileInfo, Listing, ListingBuilder};
use super::unpack::{BUFFER, FileHeader, Sink, copy};
use crate::error::{Code, Error, Result};
pub(super) use arriving::{Arriving, End};
use directory::{Directory, Entry};
pub(crate) use excerpt::{Excerpt, Reading};
pub(crate) use tail::{MOST_SHEBANG, Tail, first_line, forged_tail, preview_of};

/// The size of the largest wheel, and of the largest file in one. Real ones pass 1 GB.
pub(crate) const MAX_WHEEL: u64 = 8 << 30;
/// The most bytes that a wheel may decompress to.
const MAX_UNPACKED: u64 = 32 << 30;
/// The size of the longest *data descriptor*, which may follow an entry's bytes to repeat their size and checksum.
const MAX_DESCRIPTOR: u64 = 24;
/// The first request for a tail is for this much of a wheel's end. That is the whole tail of seven wheels in ten. Four
/// times as much would do for nine, and double the bytes.
const FIRST_RANGE: u64 = 16 << 10;

/// Unpacks a wheel of `size` bytes into `sink`. Returns its listing, and where each of the listing's entries would
/// start in a spool.
pub(crate) fn unpack(wheel: impl ReaderAt, size: u64, sink: &mut impl Sink) -> Result<(Listing, Vec<u64>)> {
    let directory = Directory::read(directory::locate(wheel, size)?, size)?;
    let mut builder = ListingBuilder::default();
    let mut buffer = vec![0; BUFFER];
    let mut offset = 0;
    for entry in &directory.entries {
        let mut bytes = directory.open(entry)?;
        if entry.is_folder {
            if !entry.path.is_empty() {
                sink.folder(&entry.path)?;
                builder.add(&entry.path, None);
            }
            continue;
        }
        let Entry { size, executable, .. } = *entry;
        let header = FileHeader { path: &entry.path, size, executable };
        let (hash, _) = sink.file(header, |to| copy(&mut bytes, size, &mut buffer, to))?;
        // The checksum is compared when the end is reached.
        if bytes.read(&mut buffer).map_err(|error| disagreement(entry, error))? > 0 {
            return Err(disagreement(entry, "it has more bytes"));
        }
        builder.add(&entry.path, Some((FileInfo { size, executable, crlf_shebang: false, hash }, offset)));
        offset += size;
    }
    Ok(builder.finish())
}

impl<R: ReaderAt> Directory<R> {
    /// Compares an entry's header with the directory, and returns a reader of the entry's decompressed bytes.
    fn open<'a>(&'a self, entry: &Entry) -> Result<Box<dyn Read + 'a>> {
        let opened = self.archive.get_entry(entry.wayfinder).map_err(|error| disagreement(entry, error))?;
        let (start, end) = opened.compressed_data_range();
        let mut buffer = vec![0; start.saturating_sub(entry.span.start) as usize];
        let header = opened.local_header(&mut buffer).map_err(|error| disagreement(entry, error))?;
        if header.file_path().as_ref() != entry.raw_path || header.compression_method() != entry.method {
            return Err(disagreement(entry, "its header has another name or method"));
        }
        let has_descriptor = header.flags().has_data_descriptor();
        if !has_descriptor && (header.crc32(), header.uncompressed_size_hint()) != (entry.crc, entry.size) {
            return Err(disagreement(entry, "its header has another size or checksum"));
        }
        // A gap could hold an entry that the directory hides, and an overlap lets a small file unpack without end.
        let most_gap = if has_descriptor { MAX_DESCRIPTOR } else { 0 };
        if entry.span.end.checked_sub(end).is_none_or(|gap| gap > most_gap) {
            return Err(disagreement(entry, "it does not end where the next begins"));
        }
        Ok(match entry.method {
            CompressionMethod::STORE => Box::new(opened.verifying_reader(opened.reader())),
            _ => {
                let buffer = vec![0; (end - start).clamp(1, BUFFER as u64) as usize];
                Box::new(opened.verifying_reader(flate2::read::DeflateDecoder::new_with_buf(opened.reader(), buffer)))
            }
        })
    }
}

fn disagreement(entry: &Entry, cause: impl std::fmt::Display) -> Error {
    Error::new(Code::BlobUnsafe, format!("the entry `{}` disagrees with the zip's directory: {cause}", entry.path))
}
