//! Writes the stubs that the real folder of commands holds while a mount covers it. When the mount is lost, to a
//! restart for example, each command there is a stub that brings the mount back and then runs the real command.
//!
//! Link folders have no mount to hide stubs under. So the top root has stubs for their commands too, and once the mount
//! is lost, the links to their served commands lead to those stubs.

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
use crate::plan::recipe::Recipe;
use crate::tree::Tree;

/// The text of every stub, which is a link to this script.
pub(super) const SCRIPT: &str = "../.mochi-edits/revive";
/// The folder that the real [`SERVED_BINS`] is a link to. It has a link to the stubs for each link folder.
const SERVED_STUBS: &str = ".mochi-edits/bins";

/// The folder, as a stub's text spells it, that has a copy of each file which lies among the commands and is none. A
/// shell may have to read such a file before it can find any command.
const TEXTS: &str = "../.mochi-edits/texts";

pub(crate) fn is_stub(path: &Path) -> bool {
    std::fs::read_link(path).is_ok_and(|text| text == Path::new(SCRIPT) || text.parent() == Some(Path::new(TEXTS)))
}

/// What the folder of commands in a real root holds.
struct RealBins {
    stubs: BTreeSet<OsString>,
    /// Whether the folder has anything but stubs, or is itself a link.
    has_others: bool,
}

fn read_real_bins(layout: &Layout, real: &Path) -> RealBins {
    if real.join(layout.bins).is_symlink() {
        return RealBins { stubs: BTreeSet::new(), has_others: true };
    }
    let entries = std::fs::read_dir(real.join(layout.bins)).into_iter().flatten().flatten();
    let (stubs, others): (Vec<_>, Vec<_>) = entries.partition(|entry| is_stub(&entry.path()));
    RealBins { stubs: stubs.iter().map(std::fs::DirEntry::file_name).collect(), has_others: !others.is_empty() }
}

/// Whether a name in a real root holds nothing but stubs.
pub(crate) fn holds_only_stubs(layout: &Layout, real: &Path, name: &Path) -> bool {
    match name.to_str() {
        Some(name) if name == layout.bins => {
            let bins = read_real_bins(layout, real);
            !bins.has_others && !bins.stubs.is_empty()
        }
        Some(SERVED_BINS) => std::fs::read_link(real.join(name)).is_ok_and(|text| text == Path::new(SERVED_STUBS)),
        _ => false,
    }
}

/// Makes a link, unless its name is taken. Another thread may be making the same link.
fn link_unless_there(text: &str, path: &Path) -> io::Result<()> {
    match std::os::unix::fs::symlink(text, path) {
        Err(error) if error.kind() == io::ErrorKind::AlreadyExists => Ok(()),
        outcome => outcome,
    }
}

/// Removes the stubs from a real root, and their folder if that leaves it empty.
pub(crate) fn remove_stubs(layout: &Layout, real: &Path) -> io::Result<()> {
    if holds_only_stubs(layout, real, SERVED_BINS.as_ref()) {
        disk::remove(&real.join(SERVED_BINS))?;
    }
    for name in &read_real_bins(layout, real).stubs {
        disk::remove(&real.join(layout.bins).join(name))?;
    }
    let _ = std::fs::remove_dir(real.join(layout.bins));
    Ok(())
}

/// The text of the script behind the stubs, which runs mochi's `program`.
///
/// Where a `#!` line can hold that path, mochi itself is the interpreter. A shell would open the script by its path
/// again, and might by then find the real command there.
fn script(program: &Path) -> Vec<u8> {
    let program = program.as_os_str().as_bytes();
    if program.len() < 110 && !program.iter().any(u8::is_ascii_whitespace) {
        return [b"#!", program, b" revive\n"].concat();
    }
    let quoted = program.split(|&byte| byte == b'\'').collect::<Vec<_>>().join(&br"'\''"[..]);
    [&b"#!/bin/sh\nexec '"[..], &quoted, b"' revive \"$0\" \"$@\"\n"].concat()
}

impl Overlay {
    /// Brings the stubs into line with the overlay's present commands. A failure is only logged.
    pub(crate) fn refresh_stubs(&self) {
        // If this program's file has been replaced, it has no path, and the stubs keep that of its successor.
        let Some(program) = std::env::current_exe().ok().filter(|path| path.exists()) else { return };
        if let Err(error) = self.write_stubs(&program) {
            tracing::warn!("the bins of {} will not mount it again after a restart: {error}", self.point);
        }
    }

    /// The names in the folder of commands at `path`. There are none while the archives that name them are unfetched.
    fn commands_at(tree: &Tree, path: &str) -> Vec<OsString> {
        let children = tree.inode_at(path).and_then(|bins| tree.children(bins).ok()).unwrap_or_default();
        children.iter().map(|(name, _)| OsStr::from_bytes(&name.0).into()).collect()
    }

    /// Lists the commands of the link folders, if this is the top root's overlay. For those that the mount serves, it
    /// also makes the real links that lead from their served path to the stubs.
    fn prepare_link_folder_commands(&self, tree: &Tree, real: &Path) -> io::Result<Vec<OsString>> {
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

    /// Fills [`TEXTS`] with the files among the commands that the plan spells out, and returns their names.
    fn copy_texts(&self, tree: &Tree, real: &Path) -> io::Result<Vec<String>> {
        let mut names = Vec::new();
        for (_, ino, _) in tree.inode_at(self.layout.bins).into_iter().flat_map(|bins| tree.inode_children(bins)) {
            let recipe = tree.instance(ino).and_then(|instance| instance.source.package.recipe());
            let Some(Recipe::Text { name, text }) = recipe.map(|recipe| &**recipe) else { continue };
            let copy = real.join(TEXTS.trim_start_matches("../")).join(name);
            if std::fs::read(&copy).ok().as_deref() != Some(text.as_bytes()) {
                disk::replace(&copy, text.as_bytes(), Audience::Private)?;
            }
            names.push(name.clone());
        }
        Ok(names)
    }

    fn write_stubs(&self, program: &Path) -> io::Result<()> {
        let real = self.writable_disk()?.real.path();
        let tree = self.tree.read();
        self.check_open()?;
        let mut wanted = BTreeSet::from_iter(Self::commands_at(&tree, self.layout.bins));
        wanted.extend(self.prepare_link_folder_commands(&tree, &real)?);
        // A script that needs no command of a package still finds the runtime first on its PATH.
        if let Some(runtime) = self.layout.runtime {
            wanted.insert(runtime.into());
        }
        let folder = real.join(self.layout.bins);
        let present = read_real_bins(self.layout, &real).stubs;
        let text = script(program);
        fs_err::create_dir_all(&folder)?;
        // The script is not reached by way of a stub's text, whose `..` would lead into the mount.
        let path = real.join(SCRIPT.trim_start_matches("../"));
        if std::fs::read(&path).ok().as_ref() != Some(&text) {
            disk::replace_with(&path, Audience::Private, |file| {
                io::Write::write_all(file, &text)?;
                file.set_permissions(PermissionsExt::from_mode(0o700))
            })?;
        }
        for name in present.difference(&wanted) {
            disk::remove(&folder.join(name))?;
        }
        for name in self.copy_texts(&tree, &real)? {
            link_unless_there(&format!("{TEXTS}/{name}"), &folder.join(name))?;
        }
        for name in wanted.difference(&present) {
            link_unless_there(SCRIPT, &folder.join(name))?;
        }
        Ok(())
    }
}
