//! The few file calls that differ between operating systems.

use std::ffi::{OsStr, OsString};
use std::fs::{File, Metadata};
use std::io;
use std::os::unix::fs::{DirBuilderExt, FileExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::Path;
use std::process::Command;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

pub(crate) fn mode(executable: bool) -> u32 {
    if executable { 0o755 } else { 0o644 }
}

pub(crate) fn is_executable(metadata: &Metadata) -> bool {
    metadata.mode() & 0o100 != 0
}

/// Whether a file is as it was written. Any write moves the mtime, which is in the past.
pub(crate) fn is_file_with(metadata: &Metadata, size: u64, executable: bool, mtime: SystemTime) -> bool {
    metadata.is_file()
        && metadata.len() == size
        && has_mode(metadata, executable)
        && metadata.modified().is_ok_and(|modified| modified == mtime)
}

/// Tells one folder from its copy, on this filesystem or another.
pub(crate) fn identity(metadata: &Metadata) -> u64 {
    metadata.dev().rotate_left(32) ^ metadata.ino()
}

pub(crate) fn is_unlinked(metadata: &Metadata) -> bool {
    metadata.nlink() == 0
}

fn has_mode(metadata: &Metadata, executable: bool) -> bool {
    metadata.mode() & 0o7777 == mode(executable)
}

/// Creates a file with mode 0644 or 0755, whatever the umask.
pub(crate) fn create_file(path: &Path, executable: bool) -> io::Result<File> {
    let file = File::options().write(true).create_new(true).mode(mode(executable)).open(path)?;
    if !has_mode(&file.metadata()?, executable) {
        file.set_permissions(PermissionsExt::from_mode(mode(executable)))?;
    }
    Ok(file)
}

/// Gives a finished file or folder its fixed mode and mtime.
pub(crate) fn seal(path: &Path, executable: bool, mtime: SystemTime) -> io::Result<()> {
    let file = File::open(path)?;
    file.set_permissions(PermissionsExt::from_mode(mode(executable)))?;
    file.set_modified(mtime)
}

/// Creates a folder that only its owner can enter.
pub(crate) fn create_private_dir(path: &Path) -> io::Result<()> {
    if let Some(parent) = path.parent() {
        fs_err::create_dir_all(parent)?;
    }
    match std::fs::DirBuilder::new().mode(0o700).create(path) {
        Err(error) if error.kind() != io::ErrorKind::AlreadyExists => Err(crate::disk::at(path, "create", error)),
        _ => Ok(()),
    }
}

pub(crate) fn symlink(target: &str, link: &Path) -> io::Result<()> {
    fs_err::os::unix::fs::symlink(target, link)
}

pub(crate) fn canonicalize(path: &Path) -> io::Result<std::path::PathBuf> {
    fs_err::canonicalize(path)
}

pub(crate) fn make_executable(path: &Path) -> io::Result<()> {
    match std::fs::metadata(path)? {
        metadata if is_executable(&metadata) => Ok(()),
        metadata => std::fs::set_permissions(path, PermissionsExt::from_mode(metadata.mode() | 0o111)),
    }
}

/// Has a shell run `script`, with `arguments` added to its last command as plain words.
pub(crate) fn shell_command(shell: &OsStr, script: &str, arguments: &[OsString]) -> Command {
    let mut command = Command::new(shell);
    match arguments {
        [] => command.args(["-c", script]),
        _ => command.args(["-c", &format!("{} \"$@\"", script.trim_end())]).arg(shell).args(arguments),
    };
    command
}

/// Opens a store file without the journal write that a first read's atime costs.
pub(crate) fn open_quietly(path: &Path) -> io::Result<File> {
    #[cfg(target_os = "linux")]
    {
        let flags = rustix::fs::OFlags::NOATIME.bits() as i32;
        match File::options().read(true).custom_flags(flags).open(path) {
            // Only a file's owner may ask for it.
            Err(error) if error.kind() == io::ErrorKind::PermissionDenied => {}
            result => return result,
        }
    }
    File::open(path)
}

pub(crate) fn read_exact_at(file: &File, buffer: &mut [u8], offset: u64) -> io::Result<()> {
    file.read_exact_at(buffer, offset)
}

/// When the inode last changed. Unlike the mtime, no program can set it.
pub(crate) fn changed_at(metadata: &Metadata) -> SystemTime {
    UNIX_EPOCH + Duration::new(metadata.ctime().max(0) as u64, metadata.ctime_nsec() as u32)
}

/// What was written without a flush can be trusted only until the machine goes down.
pub(crate) fn changed_in_this_boot(metadata: &Metadata) -> bool {
    booted_at().is_some_and(|boot| (boot..=SystemTime::now() + Duration::from_secs(1)).contains(&changed_at(metadata)))
}

fn booted_at() -> Option<SystemTime> {
    #[cfg(target_os = "linux")]
    let clock = rustix::time::ClockId::Boottime;
    #[cfg(not(target_os = "linux"))]
    let clock = rustix::time::ClockId::Monotonic;
    let uptime = Duration::try_from(rustix::time::clock_gettime(clock)).ok()?;
    SystemTime::now().checked_sub(uptime)
}

/// Keeps earlier writes from being charged to a measurement.
pub(crate) fn flush_disks() {
    rustix::fs::sync();
}

/// Lets everything else on the machine go before the calling thread.
pub(crate) fn lower_thread_priority() {
    // Elsewhere the call would slow the whole process.
    #[cfg(target_os = "linux")]
    let _ = rustix::process::setpriority_process(Some(rustix::thread::gettid()), 19);
}

/// Each download in flight holds a socket, a lock and two files; macOS starts at 256.
pub(crate) fn raise_open_file_limit() {
    use rustix::process::{Resource, getrlimit, setrlimit};
    let mut limit = getrlimit(Resource::Nofile);
    let wanted = limit.maximum.unwrap_or(u64::MAX).min(8192);
    if limit.current.is_some_and(|current| current < wanted) {
        limit.current = Some(wanted);
        let _ = setrlimit(Resource::Nofile, limit);
    }
}
