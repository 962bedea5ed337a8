//! What the real `.bin` holds while a mount covers it. When the mount is lost, to a restart for
//! one, each bin there is a stub that brings it back and then runs the real one.

use std::collections::BTreeSet;
use std::ffi::{OsStr, OsString};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use super::Layer;
use crate::basics::disk::{self, Audience};
use crate::plan::tree::Ino;

const BINS: &str = ".bin";
/// Every stub is a link to it.
pub(super) const SCRIPT: &str = "../.mochi-edits/revive";
/// A script that needs no bin, such as `node test.js`, still finds this first on its PATH.
const NODE: &str = "node";

pub(crate) fn is_stub(path: &Path) -> bool {
    std::fs::read_link(path).is_ok_and(|text| text == Path::new(SCRIPT))
}

/// The names of the stubs in a real `node_modules`, and whether its `.bin` has anything else.
pub(crate) fn stubs(real: &Path) -> (BTreeSet<OsString>, bool) {
    let entries = std::fs::read_dir(real.join(BINS)).into_iter().flatten().flatten();
    let (stubs, others): (Vec<_>, Vec<_>) = entries.partition(|entry| is_stub(&entry.path()));
    (stubs.iter().map(std::fs::DirEntry::file_name).collect(), !others.is_empty())
}

pub(crate) fn remove_stubs(real: &Path) -> io::Result<()> {
    stubs(real).0.iter().try_for_each(|name| disk::remove(&real.join(BINS).join(name)))?;
    let _ = std::fs::remove_dir(real.join(BINS));
    Ok(())
}

/// mochi is its interpreter where a `#!` line can say so. A shell would open the script by its
/// path again, and might by then find the real bin there.
fn script(program: &Path) -> Vec<u8> {
    let program = program.as_os_str().as_bytes();
    if program.len() < 110 && !program.iter().any(u8::is_ascii_whitespace) {
        return [b"#!", program, b" revive\n"].concat();
    }
    let quoted = program.split(|&byte| byte == b'\'').collect::<Vec<_>>().join(&br"'\''"[..]);
    [&b"#!/bin/sh\nexec '"[..], &quoted, b"' revive \"$0\" \"$@\"\n"].concat()
}

impl Layer {
    /// Makes the stubs those of the bins that it has now.
    pub(crate) fn refresh_stubs(&self) {
        // A program that has been replaced has no path, and the stubs have its successor's.
        let program = std::env::current_exe().ok().filter(|path| path.exists());
        if let Some(Err(error)) = program.map(|program| self.write_stubs(&program)) {
            tracing::warn!("the bins of {} will not mount it again after a restart: {error}", self.point);
        }
    }

    fn write_stubs(&self, program: &Path) -> io::Result<()> {
        let (real, tree) = (self.disk()?.real.path(), self.tree.read());
        self.check_open()?;
        // Commands that have yet to be learnt get none.
        let bins = tree.held_child(Ino::ROOT, BINS).and_then(|(bins, _)| tree.children(bins).ok()).unwrap_or_default();
        let wanted: BTreeSet<OsString> =
            bins.iter().map(|(name, _)| OsStr::from_bytes(&name.0).into()).chain([NODE.into()]).collect();
        let (folder, (present, _), text) = (real.join(BINS), stubs(&real), script(program));
        fs_err::create_dir_all(&folder)?;
        // Not by way of a stub's text: its `..` leads into the mount.
        let path = real.join(SCRIPT.trim_start_matches("../"));
        if std::fs::read(&path).ok().as_ref() != Some(&text) {
            disk::replace_with(&path, Audience::Private, |file| {
                io::Write::write_all(file, &text).and_then(|()| file.set_permissions(PermissionsExt::from_mode(0o700)))
            })?;
        }
        present.difference(&wanted).try_for_each(|name| disk::remove(&folder.join(name)))?;
        for name in wanted.difference(&present) {
            // Another thread may be at the same work.
            match std::os::unix::fs::symlink(SCRIPT, folder.join(name)) {
                Err(error) if error.kind() != io::ErrorKind::AlreadyExists => return Err(error),
                _ => {}
            }
        }
        Ok(())
    }
}
