//! Works on many files below one folder.
//!
//! Walking a whole path for each of 60,000 files is a fifth of an eager install, so on Unix the folder is held by a
//! descriptor. The few steps from there cost no more than opening each subfolder would. On Windows the paths are
//! joined.

use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

#[cfg(unix)]
use rustix::fs::{AtFlags, FileType, Mode, OFlags, Timespec, Timestamps, UTIME_OMIT};

/// An open folder. The paths that its methods take as text are relative to it.
pub(crate) struct Dir {
    pub(crate) path: PathBuf,
    #[cfg(unix)]
    file: File,
    /// Whether what is made in the folder may not get the mode that is asked for, as under a strict umask.
    #[cfg(unix)]
    needs_chmod: bool,
}

#[cfg(unix)]
fn mode(executable: bool) -> Mode {
    Mode::from_raw_mode(super::mode(executable) as _)
}

#[cfg(unix)]
impl Dir {
    /// The folder is never listed through this descriptor, so on Linux it is opened only as a path.
    #[cfg(target_os = "linux")]
    const ACCESS: OFlags = OFlags::PATH;
    #[cfg(not(target_os = "linux"))]
    const ACCESS: OFlags = OFlags::RDONLY;
    const FOLDER: OFlags = Self::ACCESS.union(OFlags::DIRECTORY).union(OFlags::CLOEXEC);

    pub(crate) fn open(path: &Path) -> io::Result<Self> {
        Ok(Self {
            path: path.into(),
            file: rustix::fs::open(path, Self::FOLDER, Mode::empty())?.into(),
            needs_chmod: true,
        })
    }

    /// Makes a folder and opens it. The mode that it gets shows whether what is made in it will need a `chmod`.
    pub(crate) fn create(path: &Path) -> io::Result<Self> {
        rustix::fs::mkdir(path, mode(true))?;
        let dir = Self::open(path)?;
        Ok(Self { needs_chmod: !super::has_mode(&dir.file.metadata()?, true), ..dir })
    }

    pub(crate) fn create_folder(&self, path: &str) -> io::Result<()> {
        Ok(rustix::fs::mkdirat(&self.file, path, mode(true))?)
    }

    /// Creates a file with mode 0644 or 0755, whatever the umask.
    pub(crate) fn create_file(&self, path: &str, executable: bool) -> io::Result<File> {
        let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
        let file = rustix::fs::openat(&self.file, path, flags, mode(executable))?;
        if self.needs_chmod {
            rustix::fs::fchmod(&file, mode(executable))?;
        }
        Ok(file.into())
    }

    /// Gives the file at `path` below this folder the further name `new` below `to`.
    pub(crate) fn hard_link(&self, path: &str, to: &Self, new: &str) -> io::Result<()> {
        Ok(rustix::fs::linkat(&self.file, path, &to.file, new, AtFlags::empty())?)
    }

    /// Whether `path` is a regular file with this size, mode and mtime. See [`super::is_file_with`].
    pub(crate) fn has_file(&self, path: &str, size: u64, executable: bool, mtime: SystemTime) -> io::Result<bool> {
        let stat = rustix::fs::statat(&self.file, path, AtFlags::SYMLINK_NOFOLLOW)?;
        let since = mtime.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
        Ok(FileType::from_raw_mode(stat.st_mode) == FileType::RegularFile
            && Mode::from_raw_mode(stat.st_mode) == mode(executable)
            && u64::try_from(stat.st_size) == Ok(size)
            && i128::from(stat.st_mtime) * 1_000_000_000 + i128::from(stat.st_mtime_nsec) == since.as_nanos() as i128)
    }

    /// Gives a finished folder its fixed mode and mtime. An empty `path` is this folder itself.
    pub(crate) fn seal(&self, path: &str, mtime: SystemTime) -> io::Result<()> {
        let path = if path.is_empty() { "." } else { path };
        if self.needs_chmod {
            rustix::fs::chmodat(&self.file, path, mode(true), AtFlags::empty())?;
        }
        let since = mtime.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
        let times = Timestamps {
            last_access: Timespec { tv_sec: 0, tv_nsec: UTIME_OMIT },
            last_modification: since.try_into().map_err(io::Error::other)?,
        };
        Ok(rustix::fs::utimensat(&self.file, path, &times, AtFlags::empty())?)
    }
}

#[cfg(windows)]
impl Dir {
    pub(crate) fn open(path: &Path) -> io::Result<Self> {
        Ok(Self { path: path.into() })
    }

    pub(crate) fn create(path: &Path) -> io::Result<Self> {
        std::fs::create_dir(path).and_then(|()| Self::open(path))
    }

    pub(crate) fn create_folder(&self, path: &str) -> io::Result<()> {
        std::fs::create_dir(self.path.join(path))
    }

    pub(crate) fn create_file(&self, path: &str, executable: bool) -> io::Result<File> {
        super::create_file(&self.path.join(path), executable)
    }

    pub(crate) fn hard_link(&self, path: &str, to: &Self, new: &str) -> io::Result<()> {
        std::fs::hard_link(self.path.join(path), to.path.join(new))
    }

    pub(crate) fn has_file(&self, path: &str, size: u64, executable: bool, mtime: SystemTime) -> io::Result<bool> {
        Ok(super::is_file_with(&std::fs::symlink_metadata(self.path.join(path))?, size, executable, mtime))
    }

    pub(crate) fn seal(&self, path: &str, mtime: SystemTime) -> io::Result<()> {
        super::seal(&self.path.join(path), true, mtime)
    }
}
