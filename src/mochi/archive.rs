//! Makes a package's archive: the same bytes for the same files.

use std::io::{self, Read};
use std::path::Path;

use super::manifest::MANIFEST;
use super::select::{Fate, Selection};
use crate::error::{Error, Result};
use crate::platform;
use crate::store::Rules;
use crate::store::listing::Listing;
use crate::store::pieces::{Cutter, LARGE, Sampler};
use crate::store::unpack::{MAX_FILE, MAX_UNPACKED, unpack};

/// Its 4 MiB window is all the memory that unpacking needs.
const ZSTD_LEVEL: i32 = 12;

pub(crate) struct Archive {
    pub(crate) bytes: Vec<u8>,
    pub(crate) listing: Listing,
}

#[derive(Default)]
pub(crate) struct Files {
    /// Sorted.
    pub(crate) shipped: Vec<String>,
    pub(crate) secrets: Vec<String>,
}

pub(crate) struct Builder {
    tar: Tar,
    total: u64,
}

enum Tar {
    Whole(tar::Builder<zstd::Encoder<'static, Vec<u8>>>),
    Cut(tar::Builder<Cutter>),
}

impl Builder {
    /// For an archive of one frame.
    pub(crate) fn new(size_hint: u64) -> Result<Self> {
        let mut encoder = zstd::Encoder::new(Vec::new(), ZSTD_LEVEL)?;
        // zstd sizes its tables by the window, and a reader its buffer.
        encoder.window_log(size_hint.max(1).next_power_of_two().ilog2().clamp(17, 22))?;
        Ok(Self { tar: Tar::Whole(tar::Builder::new(encoder)), total: 0 })
    }

    /// For one that is cut into pieces if it is large.
    pub(crate) fn by_size(size: u64) -> Result<Self> {
        match size {
            ..LARGE => Self::new(size),
            _ => Ok(Self { tar: Tar::Cut(tar::Builder::new(Cutter::new(ZSTD_LEVEL)?)), total: 0 }),
        }
    }

    /// Files must come in sorted order.
    pub(crate) fn add(&mut self, path: &str, executable: bool, size: u64, data: impl Read) -> Result<()> {
        self.total += size;
        if size > MAX_FILE || self.total > MAX_UNPACKED {
            let code =
                if size > MAX_FILE { crate::error::Code::BlobEntryTooBig } else { crate::error::Code::BlobTooBig };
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

    /// The listing comes from unpacking the result, so what passes here passes at every reader.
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
    pub(crate) fn of_folder(folder: &Path, files: &Files) -> Result<Self> {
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

/// The files that ship from `folder`. Other packages below it, and the folder `registry`, do not.
pub(crate) fn files(folder: &Path, selection: &Selection, registry: Option<&Path>) -> Result<Files> {
    let mut files = Files::default();
    let mut stack = vec![String::new()];
    while let Some(prefix) = stack.pop() {
        for entry in fs_err::read_dir(folder.join(&prefix))? {
            let entry = entry?;
            let name = entry.file_name();
            let (path, kind) = (format!("{prefix}{}", name.to_string_lossy()), entry.file_type()?);
            let refuse = |why| {
                Err(Error::other(format!("`{path}` {why}"))
                    .hint("replace it with a plain file, or name it in .mochiignore"))
            };
            match selection.fate(&path, kind.is_dir()) {
                Fate::Ignored => {}
                Fate::Secret => files.secrets.push(path),
                Fate::Ships if name.to_str().is_none() => return refuse("has a name that is not UTF-8"),
                Fate::Ships
                    if kind.is_dir() && (entry.path().join(MANIFEST).exists() || Some(&*entry.path()) == registry) => {}
                Fate::Ships if kind.is_dir() => stack.push(path + "/"),
                Fate::Ships if kind.is_file() => files.shipped.push(path),
                Fate::Ships => return refuse("is a link or a special file, which a package cannot hold"),
            }
        }
    }
    files.shipped.sort();
    files.secrets.sort();
    Ok(files)
}
