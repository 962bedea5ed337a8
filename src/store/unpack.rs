//! Reads an archive in one pass, which checks every entry, hashes every file, and hands the file's bytes to a sink.

use std::cell::Cell;
use std::io::{self, BufRead, BufReader, Read, Seek, SeekFrom, Write};

use bytesize::ByteSize;

use super::listing::{FileInfo, Insertion, Listing, ListingBuilder, MAX_ENTRIES};
use super::old_tar::Forgiving;
use super::rules::{EntryAction, Rules};
use crate::basics::digest::Blake3;
use crate::error::{Code, Error, Result};
use crate::plan::path::{MAX_COMPONENT, MAX_DEPTH, MAX_PATH};

/// The size of the largest file that an archive may have.
pub(crate) const MAX_FILE: u64 = 1 << 30;
/// The most bytes that an archive may decompress to.
pub(crate) const MAX_UNPACKED: u64 = 2 << 30;
/// The limit on one entry's headers. The `tar` crate reads long names and pax records into memory, whatever their size.
const MAX_HEADERS: u64 = 1 << 20;
pub(super) const BUFFER: usize = 64 << 10;

/// What is known of a file before its bytes.
pub(crate) struct FileHeader<'a> {
    pub(super) path: &'a str,
    pub(super) size: u64,
    pub(super) executable: bool,
}

/// Takes each entry that has passed its checks, in the archive's order.
pub(crate) trait Sink {
    fn folder(&mut self, path: &str) -> io::Result<()>;
    /// Takes a file. The sink calls `fill` with the writer that the file's bytes are to go to, and passes its result
    /// on.
    fn file<T>(&mut self, file: FileHeader<'_>, fill: impl FnOnce(&mut dyn Write) -> Result<T>) -> Result<T>;
}

/// Any writer is a spool: it gets the files end to end, so that no name from the archive touches the disk.
impl<W: Write> Sink for W {
    fn folder(&mut self, _: &str) -> io::Result<()> {
        Ok(())
    }

    fn file<T>(&mut self, _: FileHeader<'_>, fill: impl FnOnce(&mut dyn Write) -> Result<T>) -> Result<T> {
        fill(self)
    }
}

/// Unpacks an archive into `sink`. Returns its listing, and where each of the listing's entries would start in a spool.
pub(crate) fn unpack(archive: impl Read, mut rules: Rules, sink: &mut impl Sink) -> Result<(Listing, Vec<u64>)> {
    let allowance = Cell::new(MAX_HEADERS);
    let total = Cell::new(0);
    let tar = decompress(archive).map_err(malformed)?;
    let inner: Box<dyn Read> = if rules.is_package_tar() { Box::new(Forgiving::new(tar)) } else { tar };
    let plain = Metered { inner, allowance: &allowance, total: &total };
    let mut archive = tar::Archive::new(plain);
    let mut builder = ListingBuilder::default();
    let mut buffer = vec![0; BUFFER];
    let mut offset = 0;
    for (index, entry) in archive.entries_with_seek().map_err(malformed)?.enumerate() {
        let mut entry = entry.map_err(|error| match allowance.get() {
            0 => too_long("an entry's headers are larger than 1 MiB".into()),
            _ => malformed(error),
        })?;
        let raw = entry.path_bytes().into_owned();
        let size = entry.size();
        let kind = entry.header().entry_type();
        check_path_limits(&raw, kind, &rules)?;
        if size > MAX_FILE {
            return Err(too_long(format!("`{}` is larger than {}", shown(&raw), ByteSize(MAX_FILE))));
        }
        if total.get() + size > MAX_UNPACKED {
            return Err(Error::new(Code::BlobTooBig, format!("it unpacks to more than {}", ByteSize(MAX_UNPACKED))));
        }
        let refuse = |why| Error::new(Code::BlobUnsafe, format!("the entry `{}` {why}", shown(&raw)));
        let mode = entry.header().mode().unwrap_or(0o644);
        allowance.set(size + MAX_HEADERS);
        let insertion = match rules.action_for(&raw, kind, mode).map_err(refuse)? {
            EntryAction::Skip => Insertion::Plain,
            EntryAction::Folder(path) => {
                sink.folder(&path)?;
                builder.add(&path, None)
            }
            EntryAction::File(path) => {
                let executable = mode & 0o111 != 0;
                let header = FileHeader { path: &path, size, executable };
                let (hash, crlf_shebang) = sink.file(header, |to| copy(&mut entry, size, &mut buffer, to))?;
                let info = FileInfo { size, executable, crlf_shebang: crlf_shebang && rules.is_package_tar(), hash };
                let start = offset;
                offset += size;
                builder.add(&path, Some((info, start)))
            }
        };
        if insertion == Insertion::ChangedKind && !rules.is_package_tar() {
            return Err(refuse("uses one path as both a file and a folder"));
        }
        if index >= MAX_ENTRIES || builder.is_too_big() {
            return Err(Error::new(
                Code::BlobTooBig,
                format!("it has more than {MAX_ENTRIES} entries, or 64 MiB of names"),
            ));
        }
        // The bytes of a skipped entry are read here, while the allowance still covers them.
        while entry.read(&mut buffer).map_err(malformed)? > 0 {}
        allowance.set(MAX_HEADERS);
    }
    Ok(builder.finish())
}

/// Refuses an entry whose path has too long a name, too many bytes or too many folders.
fn check_path_limits(raw: &[u8], kind: tar::EntryType, rules: &Rules) -> Result<()> {
    let names = || raw.split(|&byte| byte == b'/').filter(|name| !matches!(*name, b"" | b"."));
    let is_folder = kind.is_dir() || raw.ends_with(b"/");
    // Neither a file's own name counts as a folder, nor the top folder of a package tar.
    let folders = names().count().saturating_sub(usize::from(!is_folder) + usize::from(rules.is_package_tar()));
    if names().any(|name| name.len() > MAX_COMPONENT) {
        return Err(too_long(format!("`{}` has a name of more than {MAX_COMPONENT} bytes", shown(raw))));
    }
    if raw.len() > MAX_PATH || folders > MAX_DEPTH {
        return Err(too_long(format!("`{}` is longer than {MAX_PATH} bytes or {MAX_DEPTH} folders", shown(raw))));
    }
    Ok(())
}

/// Returns as much of an entry's path as an error shows.
pub(super) fn shown(raw: &[u8]) -> String {
    String::from_utf8_lossy(&raw[..raw.len().min(200)]).into_owned()
}

/// Copies a file's `size` bytes to `to`. Returns their hash, and whether they start with a `#!` line that ends in CRLF.
pub(super) fn copy(entry: &mut impl Read, size: u64, buffer: &mut [u8], to: &mut dyn Write) -> Result<(Blake3, bool)> {
    let mut hasher = blake3::Hasher::new();
    let mut crlf_shebang = false;
    while hasher.count() < size {
        let chunk = &mut buffer[..(size - hasher.count()).min(BUFFER as u64) as usize];
        entry.read_exact(chunk).map_err(malformed)?;
        if hasher.count() == 0 {
            crlf_shebang = shebang_cr(chunk).is_some();
        }
        hasher.update(chunk);
        to.write_all(chunk)?;
    }
    Ok((Blake3::from(&hasher), crlf_shebang))
}

/// A package manager looks no further than this for the end of a `#!` line.
pub(crate) const SHEBANG_WINDOW: usize = 2048;

/// Finds the CR that ends the `#!` line of a file with these first bytes, if the file has such a line.
pub(crate) fn shebang_cr(start: &[u8]) -> Option<usize> {
    start.strip_prefix(b"#!")?;
    let newline = start.iter().take(SHEBANG_WINDOW).position(|&byte| byte == b'\n')?;
    (newline > 3 && start[newline - 1] == b'\r').then(|| newline - 1)
}

/// Returns a reader of the tar in a gzip, zstd or plain archive. The magic number decides, since real `.tgz` files
/// include plain tars.
pub(crate) fn decompress<'a>(mut archive: impl Read + 'a) -> io::Result<Box<dyn BufRead + 'a>> {
    let mut magic = [0; 4];
    archive.read_exact(&mut magic)?;
    let whole = BufReader::with_capacity(BUFFER, io::Cursor::new(magic).chain(archive));
    Ok(match magic {
        [0x1f, 0x8b, ..] => Box::new(BufReader::with_capacity(BUFFER, flate2::bufread::MultiGzDecoder::new(whole))),
        [0x28, 0xb5, 0x2f, 0xfd] => Box::new(BufReader::with_capacity(BUFFER, zstd::Decoder::with_buffer(whole)?)),
        _ => Box::new(whole),
    })
}

/// A reader that counts the bytes of the tar, and fails once its allowance is used up.
struct Metered<'a, R> {
    inner: R,
    /// How many more bytes may be read. [`unpack`] sets it anew for each entry's headers and data.
    allowance: &'a Cell<u64>,
    /// How many bytes have been read.
    total: &'a Cell<u64>,
}

impl<R: Read> Read for Metered<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.allowance.get() == 0 {
            return Err(io::ErrorKind::FileTooLarge.into());
        }
        let length = self.inner.by_ref().take(self.allowance.get()).read(buffer)?;
        self.allowance.set(self.allowance.get() - length as u64);
        self.total.set(self.total.get() + length as u64);
        Ok(length)
    }
}

/// Seeks forwards only. If it had to skip an entry's padding by itself, the `tar` crate would clear a buffer of 32 KB
/// each time.
impl<R: Read> Seek for Metered<'_, R> {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        let SeekFrom::Current(mut left @ 0..) = to else { return Err(io::ErrorKind::Unsupported.into()) };
        let mut block = [0; 512];
        while left > 0 {
            self.read_exact(&mut block[..left.min(512) as usize])?;
            left -= 512;
        }
        Ok(self.total.get())
    }
}

fn too_long(message: String) -> Error {
    Error::new(Code::BlobEntryTooBig, message)
}

fn malformed(error: io::Error) -> Error {
    Error::new(Code::BlobUnsafe, format!("it is not a readable archive: {error}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_archive_that_ends_inside_an_entry_or_its_padding_is_refused() {
        let mut tar = tar::Builder::new(Vec::new());
        let mut header = tar::Header::new_gnu();
        header.set_size(5);
        header.set_mode(0o644);
        tar.append_data(&mut header, "a", &b"hello"[..]).unwrap();
        let bytes = tar.into_inner().unwrap();
        let is_taken = |length: &usize| unpack(&bytes[..*length], Rules::TarOfFiles, &mut io::sink()).is_ok();
        assert_eq!(Vec::from_iter((0..=1024).filter(is_taken)), [1024]);
    }
}
