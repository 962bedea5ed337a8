//! Finds and detaches our mounts. The kernel's table is the only record of them: a mount's source
//! is `mochi:` and the path of its daemon's socket.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::error::{Code, Error, Result};

pub(super) const SOURCE_PREFIX: &str = "mochi:";

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct MountEntry {
    pub(crate) point: PathBuf,
    pub(crate) socket: PathBuf,
    pub(crate) owner: u32,
    pub(crate) group: u32,
    /// Names it under `/sys/fs/fuse/connections`.
    pub(super) connection: u32,
}

/// Oldest first.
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
    (!above.is_empty()).then(|| folder.canonicalize().ok()).flatten().unwrap_or(folder).join(name)
}

fn parse(line: &[u8]) -> Option<MountEntry> {
    let fields: Vec<_> = line.split(|&byte| byte == b' ').collect();
    let &[.., b"-", kind, source, options] = &fields[..] else { return None };
    let socket = source.strip_prefix(SOURCE_PREFIX.as_bytes()).filter(|_| kind.starts_with(b"fuse"))?;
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

/// The table writes a space, tab, newline or backslash as `\` and three octal digits.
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
    pub(crate) fn is_ours(&self) -> bool {
        self.owner == rustix::process::geteuid().as_raw()
    }

    /// Whether both are of one filesystem. A connection's number is used again; a socket's path is not.
    pub(super) fn is_same_filesystem(&self, other: &Self) -> bool {
        (self.connection, &self.socket) == (other.connection, &other.socket)
    }

    /// Takes it out of the folder at once, busy or not. What is open in it stays open.
    pub(crate) fn detach(&self) -> Result<()> {
        if self.unmount(false) {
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

    /// Detaches it, and fails the requests that still wait on it.
    pub(super) fn cut_off(&self) -> Result<()> {
        let _ = std::fs::write(format!("/sys/fs/fuse/connections/{}/abort", self.connection), "1");
        if self.unmount(true) { Ok(()) } else { self.detach() }
    }

    /// Clears away the mount of a daemon that has died or does not answer.
    pub(crate) fn abort(&self) -> Result<()> {
        self.cut_off()?;
        if self.is_ours()
            && std::fs::symlink_metadata(&self.socket).is_ok_and(|metadata| metadata.file_type().is_socket())
        {
            let is_daemons =
                |folder: &&Path| folder.file_name().is_some_and(|it| it.as_encoded_bytes().starts_with(b"mochi-"));
            self.socket.parent().filter(is_daemons).map(std::fs::remove_dir_all);
        }
        Ok(())
    }

    /// Only root may; others go through the setuid helper.
    fn unmount(&self, force: bool) -> bool {
        use rustix::mount::UnmountFlags as Flags;
        let force = if force { Flags::FORCE } else { Flags::empty() };
        rustix::mount::unmount(&self.point, Flags::DETACH | Flags::NOFOLLOW | force).is_ok()
    }
}
