//! File operations that must be atomic, tolerate absence, or be safe on whatever a checkout has brought.

use std::fs::{File, Metadata};
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use crate::basics::digest::Blake3;

/// The size above which a file that a checkout has brought is not read.
const LARGEST_READ: u64 = 256 << 20;

pub(crate) trait IfFound<T> {
    /// Turns "no such file" into `None`.
    fn if_found(self) -> io::Result<Option<T>>;
}

impl<T> IfFound<T> for io::Result<T> {
    fn if_found(self) -> io::Result<Option<T>> {
        use io::ErrorKind::{NotADirectory, NotFound};
        match self {
            Ok(value) => Ok(Some(value)),
            Err(error) if matches!(error.kind(), NotFound | NotADirectory) => Ok(None),
            Err(error) => Err(error),
        }
    }
}

/// Who a file is for, which decides its mode and whether it is flushed.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Audience {
    /// The file is committed or served. It is as readable as the umask allows, and is flushed before it is renamed.
    Shared,
    /// The file can be rebuilt, and may name a registry with its password. Only its owner can read it, and it is not
    /// flushed.
    Private,
    /// Only its owner can read the file. It cannot be rebuilt, and so is flushed.
    Precious,
}

/// Replaces `path` so that a reader sees the old bytes or the new, never a mix.
pub(crate) fn replace(path: &Path, bytes: &[u8], audience: Audience) -> io::Result<()> {
    replace_with(path, audience, |file| file.write_all(bytes))
}

/// Replaces `path` atomically with a new file, which `write` fills.
pub(crate) fn replace_with(
    path: &Path,
    audience: Audience,
    write: impl FnOnce(&mut File) -> io::Result<()>,
) -> io::Result<()> {
    let folder = path.parent().unwrap_or(Path::new("."));
    #[cfg_attr(windows, expect(unused_mut))]
    let mut builder = tempfile::Builder::new();
    #[cfg(unix)]
    if audience == Audience::Shared {
        builder.permissions(std::os::unix::fs::PermissionsExt::from_mode(0o666));
    }
    let attempt = || {
        let mut file = in_folder(folder, || builder.tempfile_in(folder))?;
        write(file.as_file_mut())?;
        if audience != Audience::Private {
            file.as_file().sync_data()?;
        }
        file.persist(path).map(drop).map_err(|error| error.error)
    };
    attempt().map_err(|error| at(path, "write", error))
}

/// Opens a file that a checkout may have brought, and refuses a FIFO or a device, which could block or
/// never end. `/dev/null` passes, since people name it to mean no file.
pub(crate) fn open_regular(path: &Path) -> io::Result<fs_err::File> {
    let metadata = fs_err::metadata(path)?;
    if !metadata.is_file() && !metadata.is_dir() && std::fs::canonicalize(path)? != Path::new("/dev/null") {
        let message = format!("`{}` is not a regular file; remove it, or put a file in its place", path.display());
        return Err(io::Error::new(io::ErrorKind::InvalidInput, message));
    }
    fs_err::File::open(path)
}

/// Reads all of a file that a checkout may have brought. Fails if it is a FIFO or a device, or is too large.
pub(crate) fn read(path: impl AsRef<Path>) -> io::Result<Vec<u8>> {
    let path = path.as_ref();
    let mut file = open_regular(path)?;
    if file.metadata()?.len() > LARGEST_READ {
        return Err(at(path, "read", io::ErrorKind::FileTooLarge.into()));
    }
    let mut bytes = Vec::new();
    file.read_to_end(&mut bytes)?;
    Ok(bytes)
}

/// Runs `create`, making `folder` first only if that turns out to be needed.
pub(crate) fn in_folder<T>(folder: &Path, create: impl Fn() -> io::Result<T>) -> io::Result<T> {
    match create() {
        Err(error) if error.kind() == io::ErrorKind::NotFound => {
            fs_err::create_dir_all(folder)?;
            create()
        }
        result => result,
    }
}

/// Removes a file, a link or a whole folder, if it is there. Links are never followed.
pub(crate) fn remove(path: &Path) -> io::Result<()> {
    match fs_err::symlink_metadata(path).if_found()? {
        Some(metadata) if metadata.is_dir() => match fs_err::remove_dir_all(path).if_found() {
            #[cfg(unix)]
            Err(error) if error.kind() == io::ErrorKind::PermissionDenied => {
                make_folders_writable(path);
                fs_err::remove_dir_all(path)
            }
            removed => removed.map(drop),
        },
        // To Windows a junction is a folder.
        Some(metadata) if cfg!(windows) && metadata.is_symlink() && std::fs::remove_dir(path).is_ok() => Ok(()),
        Some(_) => fs_err::remove_file(path).if_found().map(drop),
        None => Ok(()),
    }
}

/// Lets the owner change `top` and every folder below it.
#[cfg(unix)]
fn make_folders_writable(top: &Path) {
    let mut stack = vec![top.to_owned()];
    while let Some(folder) = stack.pop() {
        let _ = std::fs::set_permissions(&folder, std::os::unix::fs::PermissionsExt::from_mode(0o700));
        let entries = std::fs::read_dir(folder).into_iter().flatten().flatten();
        stack.extend(
            entries.filter(|entry| entry.file_type().is_ok_and(|kind| kind.is_dir())).map(|entry| entry.path()),
        );
    }
}

/// A file's size and mtime, which tell one build of a program from the next without reading it.
pub(crate) fn size_and_mtime(path: &Path) -> Option<(u64, Option<Duration>)> {
    let metadata = std::fs::metadata(path).ok()?;
    Some((metadata.len(), metadata.modified().ok().and_then(|time| time.duration_since(SystemTime::UNIX_EPOCH).ok())))
}

/// The relative path, size and mtime of each file below `top`, sorted. Links have no mtime here. The folders that
/// `skips` picks are not entered.
pub(crate) fn files_below(top: &Path, skips: impl Fn(&Path) -> bool) -> Vec<(PathBuf, u64, Option<SystemTime>)> {
    let mut files = Vec::new();
    let mut stack = vec![PathBuf::new()];
    while let Some(folder) = stack.pop() {
        for entry in std::fs::read_dir(top.join(&folder)).into_iter().flatten().flatten() {
            let Ok(metadata) = entry.metadata() else { continue };
            let path = folder.join(entry.file_name());
            if !metadata.is_dir() {
                let mtime = if metadata.is_file() { metadata.modified().ok() } else { None };
                files.push((path, metadata.len(), mtime));
            } else if !skips(&entry.path()) {
                stack.push(path);
            }
        }
    }
    files.sort_unstable();
    files
}

/// Whether both paths are regular files, with the same bytes.
pub(crate) fn has_same_bytes(one: &Path, other: &Path) -> bool {
    let size = |path: &Path| std::fs::symlink_metadata(path).ok().filter(Metadata::is_file).map(|file| file.len());
    let hash = |path: &Path| Some(blake3::Hasher::new().update_reader(File::open(path).ok()?).ok()?.finalize());
    size(one).is_some() && size(one) == size(other) && hash(one).is_some_and(|first| Some(first) == hash(other))
}

/// The mtime of `top` if it is a file, or else the latest mtime of any file below it.
pub(crate) fn newest_below(top: &Path) -> Option<SystemTime> {
    if let Ok(metadata) = std::fs::symlink_metadata(top)
        && !metadata.is_dir()
        && let Ok(mtime) = metadata.modified()
    {
        return Some(mtime);
    }
    files_below(top, |_| false).into_iter().filter_map(|(.., mtime)| mtime).max()
}

/// Hashes the paths, sizes and mtimes of the files below `top`, so that the hash changes when a file does.
pub(crate) fn fingerprint(top: &Path, skips: impl Fn(&Path) -> bool) -> Blake3 {
    fingerprint_of(&files_below(top, skips))
}

/// Computes the [`fingerprint`] from what [`files_below`] has found.
pub(crate) fn fingerprint_of(files: &[(PathBuf, u64, Option<SystemTime>)]) -> Blake3 {
    let mut hasher = blake3::Hasher::new();
    for (path, size, mtime) in files {
        let nanos =
            mtime.and_then(|time| time.duration_since(SystemTime::UNIX_EPOCH).ok()).unwrap_or_default().as_nanos();
        hasher.update(path.as_os_str().as_encoded_bytes()).update(format!("\0{size} {nanos}\0").as_bytes());
    }
    Blake3::from(&hasher)
}

/// Adds the action and the path to an error from a call that does not name them.
pub(crate) fn at(path: &Path, action: &str, error: io::Error) -> io::Error {
    io::Error::new(error.kind(), format!("failed to {action} `{}`: {error}", path.display()))
}

/// Hashes a file that a checkout may have brought. Of a file that is too large to be used, only the size is hashed.
/// Returns `None` if the path is not a regular file that can be read.
pub(crate) fn hash_file(path: &Path) -> Option<Blake3> {
    let size = std::fs::metadata(path).ok().filter(Metadata::is_file)?.len();
    if size > LARGEST_READ {
        return Some(Blake3::of(&size.to_le_bytes()));
    }
    let mut hasher = blake3::Hasher::new();
    hasher.update_reader(File::open(path).ok()?).ok()?;
    Some(Blake3::from(&hasher))
}
