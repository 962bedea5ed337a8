//! The platform's functions for Windows. `unix` has their counterparts.
//!
//! Windows has no mode bits and no ctime. A link to a folder is a junction, or a copy where junctions are refused, and
//! a command is a set of shims.

use std::ffi::{OsStr, OsString};
use std::fs::{File, FileTimes, Metadata};
use std::io::{self, Read};
use std::os::windows::fs::{FileExt, FileTimesExt, MetadataExt, OpenOptionsExt};
use std::os::windows::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode, ExitStatus};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use super::shims::{quote_for_cmd, shims};
use crate::basics::disk;
use crate::basics::encoding::hash_of;

/// The suffixes of the files that one command takes in its folder: a shim for each shell.
pub(crate) const BIN_SUFFIXES: &[&str] = &["", ".cmd", ".ps1"];
/// The file, in a copy that stands in for a junction, that holds a hash of what was copied.
const COPY_MARKER: &str = ".mochi-link";

// SAFETY: kernel32 declares the function with this signature, and it has no preconditions.
#[link(name = "kernel32")]
unsafe extern "system" {
    safe fn GetTickCount64() -> u64;
}

pub(super) fn uptime() -> Option<Duration> {
    Some(Duration::from_millis(GetTickCount64()))
}

/// Always false, since the standard library does not tell a file's number of links here.
pub(crate) fn has_other_names(_: &Metadata) -> bool {
    false
}

pub(super) fn has_mode(_: &Metadata, _: bool) -> bool {
    true
}

pub(crate) fn is_executable(_: &Metadata) -> bool {
    false
}

pub(crate) fn make_executable(_: &Path) -> io::Result<()> {
    Ok(())
}

pub(crate) fn identity(metadata: &Metadata) -> u64 {
    metadata.creation_time()
}

/// Always false: a deleted file that is still open cannot be opened again, so nobody locks one.
pub(crate) fn is_unlinked(_: &Metadata) -> bool {
    false
}

pub(crate) fn create_file(path: &Path, _: bool) -> io::Result<File> {
    File::create_new(path)
}

/// Sets the mtime. It also sets the creation time to the present, since that does a ctime's job here.
pub(crate) fn seal(path: &Path, _: bool, mtime: SystemTime) -> io::Result<()> {
    const WRITE_ATTRIBUTES: u32 = 0x100;
    const OPENS_FOLDERS: u32 = 0x0200_0000;
    let file = File::options().access_mode(WRITE_ATTRIBUTES).custom_flags(OPENS_FOLDERS).open(path)?;
    file.set_times(FileTimes::new().set_modified(mtime).set_created(SystemTime::now()))
}

pub(crate) fn changed_at(metadata: &Metadata) -> SystemTime {
    metadata.created().ok().max(metadata.modified().ok()).unwrap_or(UNIX_EPOCH)
}

/// Creates an ordinary folder, since `%LOCALAPPDATA%` is private already.
pub(crate) fn create_private_dir(path: &Path) -> io::Result<()> {
    fs_err::create_dir_all(path)
}

/// Resolves a path without adding the `\\?\` that `cmd.exe` and script runtimes stumble on. The standard library adds
/// that prefix by itself where a path is long.
pub(crate) fn canonicalize(path: &Path) -> io::Result<PathBuf> {
    dunce::canonicalize(path).map_err(|error| disk::at(path, "find", error))
}

/// Renames, and tries again for about a second while something is in use. Virus scanners hold new files open for a
/// moment, and Windows then refuses to rename a folder above them.
pub(crate) fn rename(from: &Path, to: &Path) -> io::Result<()> {
    // These are ERROR_ACCESS_DENIED and ERROR_SHARING_VIOLATION.
    const IN_USE: [Option<i32>; 2] = [Some(5), Some(32)];
    let mut pauses = (0..7).map(|attempt| Duration::from_millis(10 << attempt));
    loop {
        match std::fs::rename(from, to) {
            Err(error) if IN_USE.contains(&error.raw_os_error()) && !to.is_dir() => match pauses.next() {
                Some(pause) => std::thread::sleep(pause),
                None => {
                    let cure = io::Error::new(error.kind(), "close the programs that are using it, and try again");
                    return Err(disk::at(from, "move", cure));
                }
            },
            result => return result.map_err(|error| disk::at(from, "move", error)),
        }
    }
}

/// The absolute path that a link at `link` with this text leads to.
fn link_target(link: &Path, text: &str) -> io::Result<PathBuf> {
    std::path::absolute(link.with_file_name("").join(text))
}

/// The path and the script of each shim that stands in for a command's link.
fn shim_files(link: &Path, text: &str) -> io::Result<impl Iterator<Item = (OsString, String)>> {
    let mut start = Vec::new();
    fs_err::File::open(link_target(link, text)?)?.take(512).read_to_end(&mut start)?;
    let paths = BIN_SUFFIXES.iter().map(|suffix| OsString::from_iter([link.as_os_str(), suffix.as_ref()]));
    Ok(paths.zip(shims(text, &start)))
}

/// The files that a copy of `source` at `link` takes, and a hash that changes when they do.
fn files_to_copy(source: &Path, link: &Path) -> (Vec<PathBuf>, String) {
    let is_skipped = |folder: &Path| link.starts_with(folder) || folder.ends_with(".git") || folder.ends_with(".mochi");
    let files = disk::files_below(source, is_skipped);
    let hash = hash_of(&(source.as_os_str(), disk::fingerprint_of(&files))).to_string();
    (files.into_iter().map(|(path, ..)| path).collect(), hash)
}

/// Makes a junction at `at`, which is going to be renamed to `home`. Where that is refused, it makes a copy.
pub(crate) fn link(text: &str, at: &Path, home: &Path) -> io::Result<()> {
    let source = link_target(home, text)?;
    if junction::create(&source, at).is_ok() {
        return Ok(());
    }
    static NOTICE: std::sync::Once = std::sync::Once::new();
    NOTICE.call_once(|| {
        tracing::warn!("junctions are refused here, so linked folders are copies; `mochi install` refreshes them")
    });
    let (files, hash) = files_to_copy(&source, home);
    fs_err::create_dir_all(at)?;
    for (from, to) in files.iter().map(|file| (source.join(file), at.join(file))).filter(|(from, _)| from.is_file()) {
        disk::in_folder(to.parent().unwrap_or(at), || fs_err::copy(&from, &to))?;
    }
    fs_err::write(at.join(COPY_MARKER), hash)
}

/// Makes a command that runs the file which `text` leads to: a shim for each shell.
pub(crate) fn link_command(text: &str, at: &Path) -> io::Result<()> {
    for (path, script) in shim_files(at, text)? {
        fs_err::write(path, script)?;
    }
    Ok(())
}

fn has_text(path: &Path, expected: &str) -> bool {
    std::fs::read(path).is_ok_and(|bytes| bytes == expected.as_bytes())
}

pub(crate) fn is_command_link(at: &Path, text: &str) -> bool {
    shim_files(at, text).is_ok_and(|mut files| files.all(|(path, script)| has_text(path.as_ref(), &script)))
}

/// Whether `at` is a junction to where `text` leads, or a copy of that folder which is up to date.
pub(crate) fn is_link(at: &Path, text: &str) -> bool {
    link_target(at, text).is_ok_and(|source| match std::fs::read_link(at) {
        Ok(actual) => dunce::simplified(&actual) == source,
        Err(_) => has_text(&at.join(COPY_MARKER), &files_to_copy(&source, at).1),
    })
}

/// Sends a file's bytes to the disk. NTFS journals a folder's names by itself.
pub(crate) fn flush(path: &Path) -> io::Result<()> {
    if path.is_dir() { Ok(()) } else { File::options().write(true).open(path)?.sync_data() }
}

pub(crate) fn open_quietly(path: &Path) -> io::Result<File> {
    File::open(path)
}

pub(crate) fn read_exact_at(file: &File, mut buffer: &mut [u8], mut offset: u64) -> io::Result<()> {
    while !buffer.is_empty() {
        let length = file.seek_read(buffer, offset)?;
        if length == 0 {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        buffer = &mut buffer[length..];
        offset += length as u64;
    }
    Ok(())
}

/// Finds the program or batch file that a bare name means. Windows itself would not look for a batch file.
pub(crate) fn program(name: &OsStr, search_path: &OsStr) -> OsString {
    let in_folder =
        |folder: PathBuf| ["exe", "cmd", "bat"].map(|extension| folder.join(name).with_added_extension(extension));
    std::env::split_paths(search_path).flat_map(in_folder).find(|path| path.is_file()).map_or(name.into(), Into::into)
}

pub(crate) fn shell_command(shell: &OsStr, script: &str, arguments: &[OsString], search_path: &OsStr) -> Command {
    if !Path::new(shell).file_stem().is_some_and(|stem| stem.eq_ignore_ascii_case("cmd")) {
        return super::posix_shell_command(shell, script, arguments);
    }
    let first = PathBuf::from(program(script.split(' ').next().unwrap_or_default().as_ref(), search_path));
    let is_batch = first.extension().is_some_and(|extension| extension == "cmd" || extension == "bat");
    let quoted = arguments.iter().map(|argument| format!(" {}", quote_for_cmd(&argument.to_string_lossy(), is_batch)));
    let mut command = Command::new(shell);
    command.raw_arg(format!("/d /s /c \"{script}{}\"", quoted.collect::<String>()));
    command
}

/// Runs the command and waits for it, outliving Ctrl-C. That reaches the command too, which decides what to do.
pub(crate) fn supervise(command: &mut Command) -> io::Result<ExitStatus> {
    signal_hook::flag::register(signal_hook::consts::SIGINT, std::sync::Arc::default())?;
    command.status()
}

pub(crate) fn exit_like(status: ExitStatus) -> ExitCode {
    std::process::exit(status.code().unwrap_or(1))
}

pub(crate) fn keeping_file_limit<T>(work: impl FnOnce() -> T) -> T {
    work()
}

pub(crate) fn raise_open_file_limit() {}

pub(crate) fn lower_thread_priority() {}

pub(crate) fn flush_disks() {}

/// Always 0, since the standard library does not tell a file's volume.
pub(crate) fn volume(_: &Metadata) -> u64 {
    0
}
