//! What the real `.bin` holds while a mount covers it. When the mount is lost, to a restart for
//! one, each bin there is a stub that brings it back and then runs the real one.
//!
//! Link folders have no mount to hide stubs under. So the top's `.bin` has stubs for their commands too, and the
//! links to their served commands then lead there.

use std::collections::BTreeSet;
use std::ffi::{OsStr, OsString};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use super::Overlay;
use crate::basics::disk::{self, Audience};
use crate::plan::layout::{Layout, SERVED_BINS};
use crate::plan::path::link_text;
use crate::tree::Tree;

/// Every stub is a link to it.
pub(super) const SCRIPT: &str = "../.mochi-edits/revive";
/// Where the real `SERVED_BINS` leads.
const SERVED_STUBS: &str = ".mochi-edits/bins";

pub(crate) fn is_stub(path: &Path) -> bool {
    std::fs::read_link(path).is_ok_and(|text| text == Path::new(SCRIPT))
}

/// The names of the stubs in a real root, and whether its `.bin` has anything else.
pub(crate) fn stubs(layout: &Layout, real: &Path) -> (BTreeSet<OsString>, bool) {
    if real.join(layout.bins).is_symlink() {
        return (BTreeSet::new(), true);
    }
    let entries = std::fs::read_dir(real.join(layout.bins)).into_iter().flatten().flatten();
    let (stubs, others): (Vec<_>, Vec<_>) = entries.partition(|entry| is_stub(&entry.path()));
    (stubs.iter().map(std::fs::DirEntry::file_name).collect(), !others.is_empty())
}

/// Whether a name in a real root holds nothing but stubs.
pub(crate) fn holds_only_stubs(layout: &Layout, real: &Path, name: &Path) -> bool {
    match name.to_str() {
        Some(name) if name == layout.bins => matches!(stubs(layout, real), (stubs, false) if !stubs.is_empty()),
        Some(SERVED_BINS) => std::fs::read_link(real.join(name)).is_ok_and(|text| text == Path::new(SERVED_STUBS)),
        _ => false,
    }
}

/// Another thread may be at the same work.
fn link_unless_there(text: &str, path: &Path) -> io::Result<()> {
    match std::os::unix::fs::symlink(text, path) {
        Err(error) if error.kind() == io::ErrorKind::AlreadyExists => Ok(()),
        outcome => outcome,
    }
}

pub(crate) fn remove_stubs(layout: &Layout, real: &Path) -> io::Result<()> {
    if holds_only_stubs(layout, real, SERVED_BINS.as_ref()) {
        disk::remove(&real.join(SERVED_BINS))?;
    }
    stubs(layout, real).0.iter().try_for_each(|name| disk::remove(&real.join(layout.bins).join(name)))?;
    let _ = std::fs::remove_dir(real.join(layout.bins));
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

impl Overlay {
    /// Makes the stubs those of the bins that it has now.
    pub(crate) fn refresh_stubs(&self) {
        // A program that has been replaced has no path, and the stubs have its successor's.
        let program = std::env::current_exe().ok().filter(|path| path.exists());
        if let Some(Err(error)) = program.map(|program| self.write_stubs(&program)) {
            tracing::warn!("the bins of {} will not mount it again after a restart: {error}", self.point);
        }
    }

    /// The names in a `.bin` of this overlay. Commands that have yet to be learnt have none.
    fn commands_at(tree: &Tree, path: &str) -> Vec<OsString> {
        let children = tree.inode_at(path).and_then(|bins| tree.children(bins).ok()).unwrap_or_default();
        children.iter().map(|(name, _)| OsStr::from_bytes(&name.0).into()).collect()
    }

    /// The commands of link folders, if this is the top's overlay. Those that are served are also led to the stubs.
    fn adopt_members_commands(&self, tree: &Tree, real: &Path) -> io::Result<Vec<OsString>> {
        let plan = self.fetcher.job().plan.clone();
        let mut commands = Vec::new();
        if plan.link_folders.is_empty() || self.point.contains('/') {
            return Ok(commands);
        }
        for link in &plan.links {
            if let Some((root, name)) = link.path.as_str().rsplit_once(&format!("/{}/", self.layout.bins))
                && plan.link_folders.contains_key(root)
            {
                commands.push(name.into());
            }
        }
        for inside in plan.link_folders.values().flatten().filter_map(|bins| bins.served.below(&self.point)) {
            let known = Self::commands_at(tree, inside);
            if !known.is_empty() {
                let path = inside.replacen(SERVED_BINS, SERVED_STUBS, 1);
                let link = real.join(&path);
                disk::in_folder(link.parent().unwrap_or(real), || {
                    link_unless_there(&link_text(&path, self.layout.bins), &link)
                })?;
                link_unless_there(SERVED_STUBS, &real.join(SERVED_BINS))?;
                commands.extend(known);
            }
        }
        Ok(commands)
    }

    fn write_stubs(&self, program: &Path) -> io::Result<()> {
        let (real, tree) = (self.writable_disk()?.real.path(), self.tree.read());
        self.check_open()?;
        let mut wanted = BTreeSet::from_iter(Self::commands_at(&tree, self.layout.bins));
        wanted.extend(self.adopt_members_commands(&tree, &real)?);
        // A script that needs no command of a package still finds the runtime first on its PATH.
        if let Some(runtime) = self.layout.runtime {
            wanted.insert(runtime.into());
        }
        let (folder, (present, _), text) = (real.join(self.layout.bins), stubs(self.layout, &real), script(program));
        fs_err::create_dir_all(&folder)?;
        // Not by way of a stub's text: its `..` leads into the mount.
        let path = real.join(SCRIPT.trim_start_matches("../"));
        if std::fs::read(&path).ok().as_ref() != Some(&text) {
            disk::replace_with(&path, Audience::Private, |file| {
                io::Write::write_all(file, &text).and_then(|()| file.set_permissions(PermissionsExt::from_mode(0o700)))
            })?;
        }
        present.difference(&wanted).try_for_each(|name| disk::remove(&folder.join(name)))?;
        wanted.difference(&present).try_for_each(|name| link_unless_there(SCRIPT, &folder.join(name)))
    }
}
