//! Computes the checksum that the locks of Yarn 2 and later have for a package.
//!
//! That is not a hash of the registry's archive, but of the zip that Yarn makes of it. So this file rebuilds that zip
//! byte for byte, and keeps only its hash.

use std::collections::{HashMap, HashSet};
use std::io::{self, Read};
use std::path::Path;

use sha2::Digest;

use crate::basics::checksum::Checksum;
use crate::basics::digest::Blake3;
use crate::plan::Package;
use crate::store::listing::Listing;
use crate::store::old_tar::Forgiving;
use crate::store::rules::inner_path;
use crate::store::unpack::decompress;

/// This and the next three are the Unix modes that Yarn gives to entries.
const FOLDER: u32 = 0o40755;
const LINK: u32 = 0o120777;
const FILE: u32 = 0o100644;
const EXECUTABLE: u32 = 0o100755;

/// The date of every entry: 1984-06-22 21:50, in the form of DOS.
const MTIME: u32 = 0x08d6_ae40;

/// The size of libzip's buffer. libzip can decide against compressing a file only if the file fits in that.
const BUFFER: usize = 8192;

/// The most entries that a zip can count without the Zip64 records.
const MOST_PLAIN_ENTRIES: u64 = 0xffff;

/// A zip that is hashed as it is written, and not kept.
#[derive(Default)]
struct Zip {
    is_compressed: bool,
    hasher: sha2::Sha512,
    /// How many bytes of entries have been written.
    size: u64,
    /// The central directory, which is written after the last entry.
    directory: Vec<u8>,
    /// Every entry's name, with the hash of its bytes if it is a file.
    names: HashMap<String, Option<Blake3>>,
}

/// What the zip gets for one entry of the archive.
struct Content {
    mode: u32,
    /// A file's bytes, or a link's target.
    bytes: Vec<u8>,
}

/// Computes Yarn's checksum of `archive`, which has been unpacked to `listing` and so is within the limits on size.
/// Returns `None` if the package is not locked by such a checksum, or if the listing has a file that the zip lacks,
/// of which the checksum would say nothing.
pub(crate) fn checksum(package: &Package, archive: &Path, listing: &Listing) -> io::Result<Option<Checksum>> {
    let crate::basics::digest::Digest::Repacked(Checksum { is_compressed, .. }) = package.digest else {
        return Ok(None);
    };
    let top = format!("node_modules/{}", package.name);
    let (mut zip, repeated) = repack(archive, &top, is_compressed, &HashMap::new())?;
    // A file that the archive has twice keeps its first place in the zip, and gets its last bytes.
    if !repeated.is_empty() {
        let mut last = HashMap::new();
        each_entry(archive, &top, |path, content| {
            if repeated.contains(&path) {
                last.insert(path, content);
            }
        })?;
        (zip, _) = repack(archive, &top, is_compressed, &last)?;
    }
    let is_covered = listing
        .files()
        .all(|(id, info)| zip.names.get(&format!("{top}/{}", listing.path(id))) == Some(&Some(info.hash)));
    Ok(is_covered.then(|| Checksum { is_compressed, hash: zip.finish() }))
}

/// Adds an archive's entries to a new zip, below the folder `top`. A path in `replacements` gets the content from
/// there. Returns the zip, and the paths of the files and links that the archive has more than once.
fn repack(
    archive: &Path,
    top: &str,
    is_compressed: bool,
    replacements: &HashMap<String, Content>,
) -> io::Result<(Zip, HashSet<String>)> {
    let mut zip = Zip { is_compressed, ..Zip::default() };
    let mut repeated = HashSet::new();
    each_entry(archive, top, |path, content| {
        // This adds a folder's own entry too, since its path ends with a slash.
        for (end, _) in path.match_indices('/') {
            let folder = &path[..=end];
            if !zip.has(folder) {
                zip.add(folder, FOLDER, &[]);
            }
        }
        let Content { mode, bytes } = replacements.get(&path).unwrap_or(&content);
        if *mode == FOLDER {
            return;
        }
        if zip.has(&path) {
            repeated.insert(path);
        } else {
            zip.add(&path, *mode, bytes);
        }
    })?;
    Ok((zip, repeated))
}

/// Calls `visit` with each folder, link and file of an archive, and with its path in the zip, which is below `top`. A
/// folder's path ends with a slash.
fn each_entry(archive: &Path, top: &str, mut visit: impl FnMut(String, Content)) -> io::Result<()> {
    for entry in tar::Archive::new(Forgiving::new(decompress(fs_err::File::open(archive)?)?)).entries()? {
        let mut entry = entry?;
        let raw_path = entry.path_bytes().into_owned();
        let kind = entry.header().entry_type();
        let Some(path) = inner_path(&raw_path).ok().filter(|path| !path.is_empty()) else { continue };
        if kind.is_dir() || (kind.is_file() && raw_path.ends_with(b"/")) {
            visit(format!("{top}/{path}/"), Content { mode: FOLDER, bytes: Vec::new() });
        } else if kind.is_symlink() {
            let target = entry.link_name_bytes().unwrap_or_default().into_owned();
            visit(format!("{top}/{path}"), Content { mode: LINK, bytes: target });
        } else if kind.is_file() {
            let is_executable = entry.header().mode().is_ok_and(|mode| mode & 0o111 != 0);
            let mode = if is_executable { EXECUTABLE } else { FILE };
            let mut bytes = Vec::new();
            entry.read_to_end(&mut bytes)?;
            visit(format!("{top}/{path}"), Content { mode, bytes });
        }
    }
    Ok(())
}

/// Compresses a file as libzip does. Returns `None` where libzip stores the file as it is, because that is no larger.
fn deflated(bytes: &[u8]) -> Option<Vec<u8>> {
    let config = zlib_rs::deflate::DeflateConfig { level: 9, window_bits: -15, mem_level: 9, ..Default::default() };
    let mut packed = vec![0; bytes.len() + bytes.len() / 8 + 64];
    let length = zlib_rs::deflate::compress_slice(&mut packed, bytes, config).0.len();
    packed.truncate(length);
    (length < bytes.len() || bytes.len() > BUFFER).then_some(packed)
}

/// Writes numbers in little-endian order. Each comes with the number of bytes that it takes.
fn fields(fields: &[(u64, usize)]) -> Vec<u8> {
    fields.iter().flat_map(|&(number, size)| number.to_le_bytes().into_iter().take(size)).collect()
}

impl Zip {
    fn has(&self, name: &str) -> bool {
        self.names.contains_key(name)
    }

    /// Writes an entry whose name the zip does not have yet, and lists it in the central directory.
    fn add(&mut self, name: &str, mode: u32, bytes: &[u8]) {
        let is_file = mode != FOLDER && mode != LINK;
        self.names.insert(name.into(), is_file.then(|| Blake3::of(bytes)));
        let packed = if self.is_compressed && !bytes.is_empty() { deflated(bytes) } else { None };
        let data = packed.as_deref().unwrap_or(bytes);
        let mut crc = flate2::Crc::new();
        crc.update(bytes);

        let version_needed = if mode == FOLDER || packed.is_some() { 20 } else { 10 };
        let utf8_flag = if name.is_ascii() { 0 } else { 1 << 11 };
        let best_compression_flag = if packed.is_some() { 1 << 1 } else { 0 };
        let method = if packed.is_some() { 8 } else { 0 };
        // The entry's own header and its header in the directory both have these fields.
        let common = fields(&[
            (version_needed, 2),
            (utf8_flag | best_compression_flag, 2),
            (method, 2),
            (MTIME.into(), 4),
            (crc.sum().into(), 4),
            (data.len() as u64, 4),
            (bytes.len() as u64, 4),
            // The name's length takes two bytes, and the length of the extra field, which is empty, takes the others.
            (name.len() as u64, 4),
        ]);

        // The directory adds that there is no comment, disk number or internal attribute, and then the mode and where
        // the entry starts. Its header begins by saying that version 6.3 has made the entry on Unix.
        let in_directory = fields(&[(0, 6), (u64::from(mode) << 16, 4), (self.size, 4)]);
        self.directory.extend([&b"PK\x01\x02\x3f\x03"[..], &common, &in_directory, name.as_bytes()].concat());
        for part in [b"PK\x03\x04", &common[..], name.as_bytes(), data] {
            self.hasher.update(part);
            self.size += part.len() as u64;
        }
    }

    /// Writes the central directory and the records that end a zip, and returns the SHA-512 of the whole.
    fn finish(mut self) -> [u8; 64] {
        let count = self.names.len() as u64;
        let start = self.size;
        let length = self.directory.len() as u64;
        self.hasher.update(&self.directory);
        if count > MOST_PLAIN_ENTRIES {
            // The Zip64 end record starts with its own length, two versions and two disk numbers.
            let end = fields(&[(44, 8), (45, 2), (45, 2), (0, 8), (count, 8), (count, 8), (length, 8), (start, 8)]);
            let locator = fields(&[(0, 4), (start + length, 8), (1, 4)]);
            self.hasher.update([&b"PK\x06\x06"[..], &end, b"PK\x06\x07", &locator].concat());
        }
        // The plain end record starts with two disk numbers, and ends with the length of a comment.
        let count = count.min(MOST_PLAIN_ENTRIES);
        let end = fields(&[(0, 4), (count, 2), (count, 2), (length, 4), (start, 4), (0, 2)]);
        self.hasher.chain_update(b"PK\x05\x06").chain_update(end).finalize().into()
    }
}
