//! Rebuilds the zip that Yarn makes of an archive, byte for byte, and keeps only its hash.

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

const FOLDER: u32 = 0o40755;
const LINK: u32 = 0o120777;
/// 1984-06-22 21:50, as DOS has it.
const MTIME: u32 = 0x08d6_ae40;
/// libzip can decide against compressing a file only if that fits its buffer.
const BUFFER: usize = 8192;

#[derive(Default)]
struct Zip {
    is_compressed: bool,
    hasher: sha2::Sha512,
    size: u64,
    directory: Vec<u8>,
    /// Every entry's name, with the hash of a file.
    names: HashMap<String, Option<Blake3>>,
}

/// `archive` has been unpacked to `listing`, and so is within the limits. `None` if that has a file
/// which the zip lacks, and which the checksum would say nothing of.
pub(crate) fn checksum(package: &Package, archive: &Path, listing: &Listing) -> io::Result<Option<Checksum>> {
    let crate::basics::digest::Digest::Repacked(Checksum { is_compressed, .. }) = package.digest else {
        return Ok(None);
    };
    let top = format!("node_modules/{}", package.name);
    let build = |last: &HashMap<String, (u32, Vec<u8>)>| {
        let (mut zip, mut repeated) = (Zip { is_compressed, ..Zip::default() }, HashSet::new());
        each_entry(archive, &top, |path, mode, bytes| {
            for (end, _) in path.match_indices('/') {
                zip.add(&path[..=end], FOLDER, &[]);
            }
            let (mode, bytes) = last.get(&path).map_or((mode, &bytes), |(mode, bytes)| (*mode, bytes));
            if mode != FOLDER && !zip.add(&path, mode, bytes) {
                repeated.insert(path);
            }
        })?;
        io::Result::Ok((zip, repeated))
    };
    let (mut zip, repeated) = build(&HashMap::new())?;
    // A file that comes twice has its first place and its last bytes.
    if !repeated.is_empty() {
        let mut last = HashMap::new();
        each_entry(archive, &top, |path, mode, bytes| {
            last.extend(repeated.contains(&path).then_some((path, (mode, bytes))))
        })?;
        zip = build(&last)?.0;
    }
    let is_covered = listing
        .files()
        .all(|(id, info)| zip.names.get(&format!("{top}/{}", listing.path(id))) == Some(&Some(info.hash)));
    Ok(is_covered.then(|| Checksum { is_compressed, hash: zip.finish() }))
}

/// Gives the path in the zip, the mode and the bytes. A folder's path ends with a slash.
fn each_entry(archive: &Path, top: &str, mut visit: impl FnMut(String, u32, Vec<u8>)) -> io::Result<()> {
    for entry in tar::Archive::new(Forgiving::new(decompress(fs_err::File::open(archive)?)?)).entries()? {
        let mut entry = entry?;
        let (raw, kind) = (entry.path_bytes().into_owned(), entry.header().entry_type());
        let Some(path) = inner_path(&raw).ok().filter(|path| !path.is_empty()) else { continue };
        if kind.is_dir() || (kind.is_file() && raw.ends_with(b"/")) {
            visit(format!("{top}/{path}/"), FOLDER, Vec::new());
        } else if kind.is_symlink() {
            visit(format!("{top}/{path}"), LINK, entry.link_name_bytes().unwrap_or_default().into_owned());
        } else if kind.is_file() {
            let (mut bytes, runs) = (Vec::new(), entry.header().mode().is_ok_and(|mode| mode & 0o111 != 0));
            entry.read_to_end(&mut bytes)?;
            visit(format!("{top}/{path}"), if runs { 0o100755 } else { 0o100644 }, bytes);
        }
    }
    Ok(())
}

fn deflated(bytes: &[u8]) -> Option<Vec<u8>> {
    let config = zlib_rs::deflate::DeflateConfig { level: 9, window_bits: -15, mem_level: 9, ..Default::default() };
    let mut packed = vec![0; bytes.len() + bytes.len() / 8 + 64];
    let length = zlib_rs::deflate::compress_slice(&mut packed, bytes, config).0.len();
    packed.truncate(length);
    (length < bytes.len() || bytes.len() > BUFFER).then_some(packed)
}

/// Little-endian numbers, each with its size.
fn fields(fields: &[(u64, usize)]) -> Vec<u8> {
    fields.iter().flat_map(|&(number, size)| number.to_le_bytes().into_iter().take(size)).collect()
}

impl Zip {
    /// False if it has that name already.
    fn add(&mut self, name: &str, mode: u32, bytes: &[u8]) -> bool {
        if self.names.contains_key(name) {
            return false;
        }
        self.names.insert(name.into(), (mode != FOLDER && mode != LINK).then(|| Blake3::of(bytes)));
        let packed = (self.is_compressed && !bytes.is_empty()).then(|| deflated(bytes)).flatten();
        let (data, is_packed, mut crc) =
            (packed.as_deref().unwrap_or(bytes), u64::from(packed.is_some()), flate2::Crc::new());
        crc.update(bytes);
        let common = fields(&[
            (if mode == FOLDER || packed.is_some() { 20 } else { 10 }, 2),
            (u64::from(!name.is_ascii()) << 11 | is_packed << 1, 2),
            (is_packed * 8, 2),
            (MTIME.into(), 4),
            (crc.sum().into(), 4),
            (data.len() as u64, 4),
            (bytes.len() as u64, 4),
            (name.len() as u64, 4),
        ]);
        let place = fields(&[(0, 6), (u64::from(mode) << 16, 4), (self.size, 4)]);
        self.directory.extend([&b"PK\x01\x02\x3f\x03"[..], &common, &place, name.as_bytes()].concat());
        for part in [b"PK\x03\x04", &common[..], name.as_bytes(), data] {
            self.hasher.update(part);
            self.size += part.len() as u64;
        }
        true
    }

    fn finish(mut self) -> [u8; 64] {
        let (count, length) = (self.names.len() as u64, self.directory.len() as u64);
        self.hasher.update(&self.directory);
        if count > 0xffff {
            let end = fields(&[(44, 8), (45, 2), (45, 2), (0, 8), (count, 8), (count, 8), (length, 8), (self.size, 8)]);
            let locator = fields(&[(0, 4), (self.size + length, 8), (1, 4)]);
            self.hasher.update([&b"PK\x06\x06"[..], &end, b"PK\x06\x07", &locator].concat());
        }
        let end =
            fields(&[(0, 4), (count.min(0xffff), 2), (count.min(0xffff), 2), (length, 4), (self.size, 4), (0, 2)]);
        self.hasher.chain_update(b"PK\x05\x06").chain_update(end).finalize().into()
    }
}
