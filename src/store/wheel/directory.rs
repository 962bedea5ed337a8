//! Reads the directory of a wheel's zip, and refuses a wheel whose names or sizes are unsafe.

use std::collections::HashSet;
use std::ops::Range;

use bytesize::ByteSize;
use rawzip::{CompressionMethod, ReaderAt, ZipArchive, ZipArchiveEntryWayfinder, ZipFileHeaderRecord, ZipLocator};

use super::{MAX_UNPACKED, MAX_WHEEL};
use crate::error::{Code, Error, Result};
use crate::plan::path::{MAX_DEPTH, MAX_PATH, lineage};
use crate::store::listing::{MAX_ENTRIES, MAX_LISTING};
use crate::store::rules::normalise;
use crate::store::unpack::shown;

/// The record that ends a zip starts within this many bytes of the end, since only a comment can follow it.
pub(super) const END_RECORD_WINDOW: u64 = 66 << 10;
/// The longest record of a directory has three fields of 64 KiB.
const RECORD_BUFFER: usize = 200 << 10;
/// The bits of a Unix mode that tell the type of a file, and their values for a regular file and a folder.
const FILE_TYPE: u32 = 0o170_000;
const REGULAR_OR_FOLDER: [u32; 3] = [0, 0o100_000, 0o040_000];

/// A zip whose directory has passed its checks.
pub(super) struct Directory<R> {
    pub(super) archive: ZipArchive<R>,
    /// The size of the whole zip.
    pub(super) size: u64,
    /// In the order in which they lie in the zip.
    pub(super) entries: Vec<Entry>,
}

/// What the directory says of one file or folder.
pub(super) struct Entry {
    /// The path in the tree. It is empty for a folder that stands for the top.
    pub(super) path: String,
    /// The path as the zip spells it.
    pub(super) raw_path: Vec<u8>,
    pub(super) is_folder: bool,
    pub(super) executable: bool,
    pub(super) size: u64,
    pub(super) crc: u32,
    pub(super) method: CompressionMethod,
    /// The zip's bytes from the entry's header to whatever comes next.
    pub(super) span: Range<u64>,
    pub(super) wayfinder: ZipArchiveEntryWayfinder,
}

/// Finds the directory of a zip of `size` bytes. It reads little more than the record at the end.
pub(super) fn locate<R: ReaderAt>(wheel: R, size: u64) -> Result<ZipArchive<R>> {
    let locator = ZipLocator::new().max_search_space(END_RECORD_WINDOW);
    let archive = locator.locate_in_reader(wheel, &mut [0; 1024], size).map_err(|(_, error)| malformed(error))?;
    if archive.entries_hint() > MAX_ENTRIES as u64 || size.saturating_sub(archive.directory_offset()) > MAX_LISTING {
        return Err(too_many_entries());
    }
    Ok(archive)
}

impl<R: ReaderAt> Directory<R> {
    pub(super) fn read(archive: ZipArchive<R>, size: u64) -> Result<Self> {
        let mut entries = Vec::new();
        let own_size = archive.end_offset().saturating_sub(archive.directory_offset());
        let mut buffer = vec![0; RECORD_BUFFER.min(own_size as usize + 1024)];
        let mut records = archive.entries(&mut buffer);
        while let Some(record) = records.next_entry().map_err(malformed)? {
            entries.push(Entry::new(&record)?);
        }
        if entries.len() as u64 != archive.entries_hint() {
            return Err(malformed("its directory has another number of entries than it says"));
        }
        if entries.iter().map(|entry| entry.size).sum::<u64>() > MAX_UNPACKED {
            return Err(Error::new(Code::BlobTooBig, format!("it unpacks to more than {}", ByteSize(MAX_UNPACKED))));
        }
        refuse_shared_paths(&entries)?;

        entries.sort_by_key(|entry| entry.span.start);
        let mut next_start = archive.directory_offset();
        for entry in entries.iter_mut().rev() {
            if entry.span.start >= next_start {
                return Err(malformed(format_args!("`{}` lies where something else does", entry.path)));
            }
            entry.span.end = next_start;
            next_start = entry.span.start;
        }
        if next_start != 0 {
            return Err(malformed("it starts with bytes that its directory does not account for"));
        }
        Ok(Self { archive, size, entries })
    }
}

impl Entry {
    fn new(record: &ZipFileHeaderRecord<'_>) -> Result<Self> {
        let raw_path = record.file_path().as_ref().to_vec();
        let refuse = |why: &str| Error::new(Code::BlobUnsafe, format!("the entry `{}` {why}", shown(&raw_path)));
        let too_big = |why: String| refuse(&why).code(Code::BlobEntryTooBig);
        let text = std::str::from_utf8(&raw_path).map_err(|_| refuse("has a name that is not UTF-8"))?;
        let path = normalise(text, 0).map_err(refuse)?;
        let is_folder = text.ends_with('/');
        let mode = record.mode();
        let size = record.uncompressed_size_hint();
        let method = record.compression_method();
        if path.is_empty() && !is_folder {
            return Err(refuse("has no name"));
        }
        if mode.is_symlink() {
            return Err(refuse("is a symbolic link"));
        }
        if !REGULAR_OR_FOLDER.contains(&(mode.value() & FILE_TYPE)) {
            return Err(refuse("is neither a file nor a folder"));
        }
        if path.len() > MAX_PATH || path.split('/').count() > MAX_DEPTH {
            return Err(too_big(format!("is longer than {MAX_PATH} bytes or {MAX_DEPTH} folders")));
        }
        if size > MAX_WHEEL {
            return Err(too_big(format!("is larger than {}", ByteSize(MAX_WHEEL))));
        }
        if ![CompressionMethod::STORE, CompressionMethod::DEFLATE].contains(&method) {
            return Err(refuse(&format!("is compressed with {method}, which mochi does not read")).delegable());
        }
        Ok(Self {
            path,
            raw_path,
            is_folder,
            executable: mode.permissions() & 0o111 != 0,
            size,
            crc: record.crc32(),
            method,
            span: record.local_header_offset()..record.local_header_offset(),
            wayfinder: record.wayfinder(),
        })
    }
}

/// Refuses two files of one path, a file in the place of a folder, and more paths than a listing can hold.
fn refuse_shared_paths(entries: &[Entry]) -> Result<()> {
    let mut folders = HashSet::new();
    for entry in entries {
        let folder = if entry.is_folder { Some(&*entry.path) } else { entry.path.rsplit_once('/').map(|it| it.0) };
        if let Some(folder) = folder
            && !folders.contains(folder)
        {
            folders.extend(lineage(folder));
        }
        if folders.len() + entries.len() > MAX_ENTRIES {
            return Err(too_many_entries());
        }
    }
    let mut files = HashSet::new();
    for Entry { path, .. } in entries.iter().filter(|entry| !entry.is_folder) {
        if !files.insert(path) || folders.contains(path.as_str()) {
            return Err(Error::new(Code::BlobUnsafe, format!("it has two entries for `{path}`")));
        }
    }
    Ok(())
}

pub(super) fn too_many_entries() -> Error {
    Error::new(Code::BlobTooBig, format!("it has more than {MAX_ENTRIES} entries, or 64 MiB of names"))
}

fn malformed(cause: impl std::fmt::Display) -> Error {
    Error::new(Code::BlobUnsafe, format!("it is not a readable zip: {cause}"))
}
