//! A folder to work below. Walking a whole path for each of 60,000 files is a fifth of an eager install,
//! so on Unix it is held by descriptor. The few steps from there cost no more than opening each subfolder.

use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

#[cfg(unix)]
use rustix::fs::{AtFlags, FileType, Mode, OFlags, Timespec, Timestamps, UTIME_OMIT};

pub(crate) struct Dir {
    pub(crate) path: PathBuf,
    #[cfg(unix)]
    file: File,
    /// What is made in it may not get the mode that is asked for.
    #[cfg(unix)]
    is_masked: bool,
}

#[cfg(unix)]
fn mode(executable: bool) -> Mode {
    Mode::from_raw_mode(super::mode(executable) as _)
}

#[cfg(unix)]
impl Dir {
    /// It is never listed, which Linux can be told.
    #[cfg(target_os = "linux")]
    const ACCESS: OFlags = OFlags::PATH;
    #[cfg(not(target_os = "linux"))]
    const ACCESS: OFlags = OFlags::RDONLY;
    const FOLDER: OFlags = Self::ACCESS.union(OFlags::DIRECTORY).union(OFlags::CLOEXEC);

    pub(crate) fn open(path: &Path) -> io::Result<Self> {
        Ok(Self {
            path: path.into(),
            file: rustix::fs::open(path, Self::FOLDER, Mode::empty())?.into(),
            is_masked: true,
        })
    }

    pub(crate) fn create(path: &Path) -> io::Result<Self> {
        rustix::fs::mkdir(path, mode(true))?;
        let dir = Self::open(path)?;
        Ok(Self { is_masked: !super::has_mode(&dir.file.metadata()?, true), ..dir })
    }

    pub(crate) fn create_folder(&self, path: &str) -> io::Result<()> {
        Ok(rustix::fs::mkdirat(&self.file, path, mode(true))?)
    }

    /// With mode 0644 or 0755, whatever the umask.
    pub(crate) fn create_file(&self, path: &str, executable: bool) -> io::Result<File> {
        let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
        let file = rustix::fs::openat(&self.file, path, flags, mode(executable))?;
        self.is_masked.then(|| rustix::fs::fchmod(&file, mode(executable))).transpose()?;
        Ok(file.into())
    }

    pub(crate) fn hard_link(&self, path: &str, to: &Self, new: &str) -> io::Result<()> {
        Ok(rustix::fs::linkat(&self.file, path, &to.file, new, AtFlags::empty())?)
    }

    /// As `is_file_with`.
    pub(crate) fn has_file(&self, path: &str, size: u64, executable: bool, mtime: SystemTime) -> io::Result<bool> {
        let stat = rustix::fs::statat(&self.file, path, AtFlags::SYMLINK_NOFOLLOW)?;
        let since = mtime.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
        Ok(FileType::from_raw_mode(stat.st_mode) == FileType::RegularFile
            && Mode::from_raw_mode(stat.st_mode) == mode(executable)
            && u64::try_from(stat.st_size) == Ok(size)
            && i128::from(stat.st_mtime) * 1_000_000_000 + i128::from(stat.st_mtime_nsec) == since.as_nanos() as i128)
    }

    /// Gives a finished folder below it its fixed mode and mtime.
    pub(crate) fn seal(&self, path: &str, mtime: SystemTime) -> io::Result<()> {
        let path = if path.is_empty() { "." } else { path };
        self.is_masked.then(|| rustix::fs::chmodat(&self.file, path, mode(true), AtFlags::empty())).transpose()?;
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
