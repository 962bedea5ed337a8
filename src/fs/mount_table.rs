//! Finds mochi's mounts in the kernel's mount table, and detaches them.
//!
//! That table is the only record of them: a mount's source is `mochi:` and the path of its daemon's socket.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use rustix::mount::UnmountFlags;

use crate::error::{Code, Error, Result};

pub(super) const SOURCE_PREFIX: &str = "mochi:";

/// One of mochi's mounts, as a line of the mount table describes it.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct MountEntry {
    pub(crate) point: PathBuf,
    /// The control socket of the mount's daemon.
    pub(crate) socket: PathBuf,
    /// The uid and gid of whoever has mounted it.
    pub(crate) owner: u32,
    pub(crate) group: u32,
    /// The number of the mount's FUSE connection, which is its name in `/sys/fs/fuse/connections`.
    pub(super) connection: u32,
}

/// All of mochi's mounts, oldest first.
pub(crate) fn all() -> Vec<MountEntry> {
    std::fs::read("/proc/self/mountinfo").unwrap_or_default().split(|&byte| byte == b'\n').filter_map(parse).collect()
}

/// The mount that is showing at `point`.
pub(crate) fn at(point: &Path) -> Option<MountEntry> {
    all().into_iter().rfind(|mount| mount.point == point)
}

/// How the table spells a path of the project, whose folders may be links.
pub(crate) fn point(root: &Path, path: &str) -> PathBuf {
    let (above, name) = path.rsplit_once('/').unwrap_or(("", path));
    let folder = root.join(above);
    if above.is_empty() {
        return folder.join(name);
    }
    folder.canonicalize().unwrap_or(folder).join(name)
}

/// Parses a line of `/proc/self/mountinfo`. Returns `None` for a mount that is not mochi's.
fn parse(line: &[u8]) -> Option<MountEntry> {
    let fields: Vec<_> = line.split(|&byte| byte == b' ').collect();
    let &[.., b"-", kind, source, options] = &fields[..] else { return None };
    if !kind.starts_with(b"fuse") {
        return None;
    }
    let socket = source.strip_prefix(SOURCE_PREFIX.as_bytes())?;
    let options = std::str::from_utf8(options).ok()?;
    let number = |name: &str| options.split(',').find_map(|option| option.strip_prefix(name)?.parse().ok());
    Some(MountEntry {
        point: unescape(fields.get(4)?),
        socket: unescape(socket),
        owner: number("user_id=")?,
        group: number("group_id=")?,
        connection: std::str::from_utf8(fields.get(2)?).ok()?.split_once(':')?.1.parse().ok()?,
    })
}

/// Decodes a path. The table writes a space, tab, newline or backslash as `\` and three octal digits.
fn unescape(mut text: &[u8]) -> PathBuf {
    let mut bytes = Vec::with_capacity(text.len());
    loop {
        text = match *text {
            [b'\\', a @ b'0'..=b'3', b @ b'0'..=b'7', c @ b'0'..=b'7', ..] => {
                bytes.push(((a - b'0') << 6) | ((b - b'0') << 3) | (c - b'0'));
                &text[4..]
            }
            [byte, ..] => {
                bytes.push(byte);
                &text[1..]
            }
            [] => return OsString::from_vec(bytes).into(),
        };
    }
}

impl MountEntry {
    /// Whether this process's user has mounted it.
    pub(crate) fn is_ours(&self) -> bool {
        self.owner == rustix::process::geteuid().as_raw()
    }

    /// Whether both lines show one filesystem. A connection's number is used again; a socket's path is not.
    pub(super) fn is_same_filesystem(&self, other: &Self) -> bool {
        (self.connection, &self.socket) == (other.connection, &other.socket)
    }

    /// Takes the mount out of its folder at once, busy or not. Files that are open in it stay open.
    pub(crate) fn detach(&self) -> Result<()> {
        if self.unmount(UnmountFlags::empty()).is_ok() {
            return Ok(());
        }
        let helpers = std::env::var_os("FUSERMOUNT_PATH")
            .into_iter()
            .chain(["fusermount3", "fusermount", "/bin/fusermount3"].map(OsString::from));
        let output = helpers
            .map(|helper| Command::new(helper).args(["-u", "-z", "--"]).arg(&self.point).output())
            .find_map(Result::ok);
        if !all().contains(self) {
            return Ok(());
        }
        let why = output.map_or("fusermount3 is not installed".into(), |output| {
            String::from_utf8_lossy(&output.stderr).trim().to_owned()
        });
        Err(Error::new(Code::UnmountFailed, format!("could not unmount {}", self.point.display()))
            .detail(why)
            .hint(format!("run this as the user who mounted it (uid {}), or use `sudo umount -l`", self.owner)))
    }

    /// Detaches the mount, and fails the requests that still wait on it.
    pub(super) fn cut_off(&self) -> Result<()> {
        let _ = std::fs::write(format!("/sys/fs/fuse/connections/{}/abort", self.connection), "1");
        if self.unmount(UnmountFlags::FORCE).is_ok() { Ok(()) } else { self.detach() }
    }

    /// Clears away the mount of a daemon that has died or does not answer, and the folder of that daemon's socket.
    pub(crate) fn abort(&self) -> Result<()> {
        self.cut_off()?;
        if self.is_ours()
            && std::fs::symlink_metadata(&self.socket).is_ok_and(|metadata| metadata.file_type().is_socket())
            && let Some(folder) = self.socket.parent()
            && folder.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(b"mochi-"))
        {
            let _ = std::fs::remove_dir_all(folder);
        }
        Ok(())
    }

    /// Unmounts by the system call. Only root may; other users go through the setuid helper.
    fn unmount(&self, flags: UnmountFlags) -> rustix::io::Result<()> {
        rustix::mount::unmount(&self.point, UnmountFlags::DETACH | UnmountFlags::NOFOLLOW | flags)
    }
}
