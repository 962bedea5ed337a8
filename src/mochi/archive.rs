//! Makes a package's archive, a tar compressed with zstd.
//!
//! The same files always give the same bytes: entries are sorted, and have no owner, no time and one of two modes. A
//! large package is compressed in pieces, so that a reader can fetch only the part that it needs.

use std::io::{self, Read};
use std::path::Path;

use super::manifest::MANIFEST;
use super::select::{Disposition, Selection};
use crate::error::{Code, Error, Result};
use crate::platform;
use crate::store::Rules;
use crate::store::listing::Listing;
use crate::store::pieces::{Cutter, LARGE, Sampler};
use crate::store::unpack::{MAX_FILE, MAX_UNPACKED, unpack};

/// This level has a window of 4 MiB, which is all the memory that unpacking needs.
const ZSTD_LEVEL: i32 = 12;

/// A finished archive, with the listing of its files.
pub(crate) struct Archive {
    pub(crate) bytes: Vec<u8>,
    pub(crate) listing: Listing,
}

/// The result of searching a package's folder. Both lists hold sorted paths, relative to that folder.
#[derive(Default)]
pub(crate) struct Files {
    /// The files that go into the archive.
    pub(crate) shipped: Vec<String>,
    /// The files and folders that are left out because they may hold secrets.
    pub(crate) secrets: Vec<String>,
}

/// Writes an archive in memory, one file at a time.
pub(crate) struct Builder {
    tar: Tar,
    /// The sum of the sizes of the files added so far.
    total: u64,
}

enum Tar {
    /// The tar is compressed as one zstd frame.
    Whole(tar::Builder<zstd::Encoder<'static, Vec<u8>>>),
    /// The tar is cut into pieces, and each is compressed alone.
    Cut(tar::Builder<Cutter>),
}

impl Builder {
    /// Starts an archive of one zstd frame, for files of about `size_hint` bytes in all.
    pub(crate) fn new(size_hint: u64) -> Result<Self> {
        let mut encoder = zstd::Encoder::new(Vec::new(), ZSTD_LEVEL)?;
        // A small archive gets a small window, since zstd's tables and a reader's buffer both grow with the window.
        encoder.window_log(size_hint.max(1).next_power_of_two().ilog2().clamp(17, 22))?;
        Ok(Self { tar: Tar::Whole(tar::Builder::new(encoder)), total: 0 })
    }

    /// Starts an archive for `size` bytes of files, which is cut into pieces if that is large.
    pub(crate) fn by_size(size: u64) -> Result<Self> {
        match size {
            ..LARGE => Self::new(size),
            _ => Ok(Self { tar: Tar::Cut(tar::Builder::new(Cutter::new(ZSTD_LEVEL)?)), total: 0 }),
        }
    }

    /// Appends a file of `size` bytes. Files must come in sorted order.
    pub(crate) fn add(&mut self, path: &str, executable: bool, size: u64, data: impl Read) -> Result<()> {
        self.total += size;
        if size > MAX_FILE || self.total > MAX_UNPACKED {
            let code = if size > MAX_FILE { Code::BlobEntryTooBig } else { Code::BlobTooBig };
            return Err(Error::new(code, format!("`{path}` takes the package past 1 GiB a file or 2 GiB in all"))
                .hint("leave it out with .mochiignore"));
        }
        let mut header = tar::Header::new_gnu();
        header.set_size(size);
        header.set_mode(platform::mode(executable));
        header.set_uid(0);
        header.set_gid(0);
        header.set_mtime(0);
        header.set_entry_type(tar::EntryType::Regular);
        let mut data = data.take(size);
        match &mut self.tar {
            Tar::Whole(tar) => tar.append_data(&mut header, path, &mut data)?,
            Tar::Cut(tar) => {
                let mut file = Sampler::new(&mut data);
                tar.append_data(&mut header, path, &mut file)?;
                tar.get_mut().note(path, size, file)?;
            }
        }
        if data.limit() > 0 {
            return Err(Error::other(format!("`{path}` changed while it was being read")).hint("try again"));
        }
        Ok(())
    }

    /// Ends the archive. The listing comes from unpacking the result, so an archive that passes here passes at every
    /// reader.
    pub(crate) fn finish(self) -> Result<Archive> {
        let list = |bytes: &[u8]| unpack(bytes, Rules::TarOfFiles, &mut io::sink()).map(|(listing, _)| listing);
        match self.tar {
            Tar::Whole(tar) => {
                let bytes = tar.into_inner()?.finish()?;
                Ok(Archive { listing: list(&bytes)?, bytes })
            }
            Tar::Cut(tar) => {
                let mut cutter = tar.into_inner()?;
                let listing = list(cutter.frames()?)?;
                Ok(Archive { bytes: cutter.finish(&listing), listing })
            }
        }
    }
}

impl Archive {
    /// Packs the shipped files of a package's folder.
    pub(crate) fn of_folder(folder: &Path, files: &Files) -> Result<Self> {
        // Each file also takes a tar header of 512 bytes.
        let sizes = files.shipped.iter().map(|path| Ok(fs_err::metadata(folder.join(path))?.len() + 512));
        let mut builder = Builder::by_size(sizes.sum::<Result<u64>>()?)?;
        for path in &files.shipped {
            let file = fs_err::File::open(folder.join(path))?;
            let metadata = file.metadata()?;
            builder.add(path, platform::is_executable(&metadata), metadata.len(), file)?;
        }
        builder.finish()
    }
}

/// Finds the files that ship from `folder`. Other packages below it are left out, and so is `registry`, the folder that
/// is being published to.
pub(crate) fn files(folder: &Path, selection: &Selection, registry: Option<&Path>) -> Result<Files> {
    let mut files = Files::default();
    let mut stack = vec![String::new()];
    while let Some(prefix) = stack.pop() {
        for entry in fs_err::read_dir(folder.join(&prefix))? {
            let entry = entry?;
            let name = entry.file_name();
            let path = format!("{prefix}{}", name.to_string_lossy());
            let kind = entry.file_type()?;
            let is_package_or_registry = || entry.path().join(MANIFEST).exists() || Some(&*entry.path()) == registry;
            let refuse = |why| {
                Err(Error::other(format!("`{path}` {why}"))
                    .hint("replace it with a plain file, or name it in .mochiignore"))
            };
            match selection.disposition(&path, kind.is_dir()) {
                Disposition::Ignored => {}
                Disposition::Secret => files.secrets.push(path),
                Disposition::Ships if name.to_str().is_none() => return refuse("has a name that is not UTF-8"),
                Disposition::Ships if kind.is_dir() && is_package_or_registry() => {}
                Disposition::Ships if kind.is_dir() => stack.push(path + "/"),
                Disposition::Ships if kind.is_file() => files.shipped.push(path),
                Disposition::Ships => return refuse("is a link or a special file, which a package cannot hold"),
            }
        }
    }
    files.shipped.sort();
    files.secrets.sort();
    Ok(files)
}
