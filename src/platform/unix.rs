//! The platform's functions for Linux and macOS. `windows` has their counterparts.

use std::ffi::{OsStr, OsString};
use std::fs::{File, Metadata};
use std::io;
use std::os::unix::fs::{DirBuilderExt, FileExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::os::unix::process::ExitStatusExt;
use std::path::Path;
use std::process::{Command, ExitCode, ExitStatus};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use rustix::process::{Pid, Resource, Rlimit, Signal, getrlimit, kill_process, setrlimit};
use signal_hook::consts::{SIGCHLD, SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2};
use signal_hook::iterator::SignalsInfo;
use signal_hook::iterator::exfiltrator::WithOrigin;

use super::mode;

/// The suffixes of the files that one command takes in its folder. Here a command is a single link.
pub(crate) const BIN_SUFFIXES: &[&str] = &[""];

pub(crate) fn is_executable(metadata: &Metadata) -> bool {
    metadata.mode() & 0o100 != 0
}

/// A number that tells a folder from its copy, on this filesystem or another.
pub(crate) fn identity(metadata: &Metadata) -> u64 {
    metadata.dev().rotate_left(32) ^ metadata.ino()
}

/// Whether an open file has lost its last name.
pub(crate) fn is_unlinked(metadata: &Metadata) -> bool {
    metadata.nlink() == 0
}

/// Whether a file has more than one hardlink.
pub(crate) fn has_other_names(metadata: &Metadata) -> bool {
    metadata.nlink() > 1
}

pub(super) fn has_mode(metadata: &Metadata, executable: bool) -> bool {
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
        Err(error) if error.kind() != io::ErrorKind::AlreadyExists => {
            Err(crate::basics::disk::at(path, "create", error))
        }
        _ => Ok(()),
    }
}

/// Makes a link at `at`, which is going to be renamed to `_home`.
pub(crate) fn link(text: &str, at: &Path, _home: &Path) -> io::Result<()> {
    fs_err::os::unix::fs::symlink(text, at)
}

/// Whether there is a link with this text at `at`.
pub(crate) fn is_link(at: &Path, text: &str) -> bool {
    std::fs::read_link(at).is_ok_and(|actual| actual == Path::new(text))
}

/// Makes a command that runs the file which `text` leads to.
pub(crate) fn link_command(text: &str, at: &Path) -> io::Result<()> {
    link(text, at, at)
}

/// Whether `at` is what [`link_command`] would make of `text`.
pub(crate) fn is_command_link(at: &Path, text: &str) -> bool {
    is_link(at, text)
}

pub(crate) fn rename(from: &Path, to: &Path) -> io::Result<()> {
    fs_err::rename(from, to)
}

pub(crate) fn canonicalize(path: &Path) -> io::Result<std::path::PathBuf> {
    fs_err::canonicalize(path)
}

pub(crate) fn make_executable(path: &Path) -> io::Result<()> {
    let metadata = std::fs::metadata(path)?;
    if is_executable(&metadata) {
        return Ok(());
    }
    std::fs::set_permissions(path, PermissionsExt::from_mode(metadata.mode() | 0o111))
}

/// Opens a store file without the journal write that a first read's atime costs.
pub(crate) fn open_quietly(path: &Path) -> io::Result<File> {
    #[cfg(target_os = "linux")]
    {
        let flags = rustix::fs::OFlags::NOATIME.bits() as i32;
        match File::options().read(true).custom_flags(flags).open(path) {
            // Only a file's owner may ask for `O_NOATIME`.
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

/// The time since the machine started.
pub(super) fn uptime() -> Option<Duration> {
    #[cfg(target_os = "linux")]
    let clock = rustix::time::ClockId::Boottime;
    #[cfg(not(target_os = "linux"))]
    let clock = rustix::time::ClockId::Monotonic;
    Duration::try_from(rustix::time::clock_gettime(clock)).ok()
}

/// Sends a file's bytes, or a folder's names, to the disk. On macOS the standard library's call also
/// empties the drive's cache, which is too slow to do for each file.
pub(crate) fn flush(path: &Path) -> io::Result<()> {
    match rustix::fs::fsync(File::open(path)?) {
        // Some network filesystems cannot flush a folder.
        Ok(()) | Err(rustix::io::Errno::INVAL) => Ok(()),
        Err(errno) => Err(errno.into()),
    }
}

/// Flushes every filesystem, so that earlier writes are not charged to a measurement.
pub(crate) fn flush_disks() {
    rustix::fs::sync();
}

/// Lets everything else on the machine go before the calling thread.
pub(crate) fn lower_thread_priority() {
    // On other systems the call would slow the whole process.
    #[cfg(target_os = "linux")]
    let _ = rustix::process::setpriority_process(Some(rustix::thread::gettid()), 19);
}

/// Raises the limit on open files to 8,192, or as near to that as is allowed. Each download in flight holds a socket, a
/// lock and two files, and macOS starts at 256.
pub(crate) fn raise_open_file_limit() {
    let mut limit = getrlimit(Resource::Nofile);
    let wanted = limit.maximum.unwrap_or(u64::MAX).min(8192);
    if limit.current.is_some_and(|current| current < wanted) {
        limit.current = Some(wanted);
        let _ = setrlimit(Resource::Nofile, limit);
    }
}

/// Grows the table of descriptors to 512 ahead of need. Once a process has threads, Linux stalls all that open a file
/// for some 10 ms each time that the table doubles. Before that, growing it is free.
#[cfg(target_os = "linux")]
pub(crate) fn reserve_descriptors() {
    let _ = rustix::io::fcntl_dupfd_cloexec(std::io::stderr(), 511);
}

/// Runs `work`, and then undoes any raising of the limit on open files, which a user's command should not inherit.
pub(crate) fn keeping_file_limit<T>(work: impl FnOnce() -> T) -> T {
    let limit = getrlimit(Resource::Nofile);
    let result = work();
    let _ = setrlimit(Resource::Nofile, limit);
    result
}

/// What to start for a program's name. Here that is the name itself, which the system looks up.
pub(crate) fn program(name: &OsStr, _search_path: &OsStr) -> OsString {
    name.into()
}

/// Has `shell` run `script`, with `arguments` added to its last command as plain words.
pub(crate) fn shell_command(shell: &OsStr, script: &str, arguments: &[OsString], _search_path: &OsStr) -> Command {
    super::posix_shell_command(shell, script, arguments)
}

/// Runs the command and waits for it, handing it the signals that are sent to us.
pub(crate) fn supervise(command: &mut Command) -> io::Result<ExitStatus> {
    let mut signals = SignalsInfo::<WithOrigin>::new([SIGCHLD, SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2])?;
    let mut child = command.spawn()?;
    loop {
        if let Some(status) = child.try_wait()? {
            return Ok(status);
        }
        for origin in signals.wait() {
            // Ctrl-C comes from the kernel and not from a process, and the kernel sends it to the command as well.
            let is_passed_on = origin.signal != SIGCHLD && (origin.process.is_some() || origin.signal == SIGHUP);
            if is_passed_on && let Some(signal) = Signal::from_named_raw(origin.signal) {
                let _ = kill_process(Pid::from_child(&child), signal);
            }
        }
    }
}

/// Ends as a command has ended: by the same signal, or else by returning its exit code. A shell stops its script only
/// if its child really dies of the signal.
pub(crate) fn exit_like(status: ExitStatus) -> ExitCode {
    if let Some(signal) = status.signal() {
        // The command has dumped its own core, which ours would overwrite.
        let _ = setrlimit(Resource::Core, Rlimit { current: Some(0), maximum: Some(0) });
        let _ = signal_hook::low_level::emulate_default_handler(signal);
    }
    ExitCode::from(status.code().or(status.signal().map(|signal| 128 + signal)).unwrap_or(1) as u8)
}

/// A number that identifies the filesystem that a file is on.
pub(crate) fn volume(metadata: &Metadata) -> u64 {
    metadata.dev()
}
