//! Compares one top-level package on disk with the tree.

use std::collections::{HashMap, HashSet};
use std::io::Read;
use std::path::Path;

use super::Halt;
use super::cache::Folders;
use crate::basics::digest::Blake3;
use crate::basics::disk::IfFound;
use crate::eager::skeleton;
use crate::plan::Change;
use crate::plan::layout::Layout;
use crate::platform;
use crate::tree::{Attr, Ino, Tree, Type};

pub(super) struct Checker<'a> {
    pub(super) tree: &'a Tree,
    pub(super) twins: &'a HashSet<Ino>,
    pub(super) layout: &'a Layout,
    pub(super) top: Attr,
    pub(super) target: &'a Path,
    /// Also read every file, which finds an edit that kept the size and the mtime.
    pub(super) hashes: bool,
}

#[derive(Default)]
pub(super) struct Findings {
    /// Relative to the package.
    pub(super) changes: Vec<(String, Change)>,
    /// The folders that were listed, each with the mtime that it should have.
    pub(super) listed: Folders,
}

impl Checker<'_> {
    pub(super) fn everything(&self) -> Result<Findings, Halt> {
        let mut findings = Findings::default();
        if self.top.kind == Type::File {
            if !self.is_as_planned(&self.top, self.target, &fs_err::symlink_metadata(self.target)?)? {
                findings.changes.push((String::new(), Change::Modified));
            }
            return Ok(findings);
        }
        let mut stack = vec![(String::new(), self.top)];
        while let Some((prefix, folder)) = stack.pop() {
            stack.extend(self.folder(prefix, folder, &mut findings)?);
        }
        Ok(findings)
    }

    /// Lists just these folders, not what is below them.
    pub(super) fn only<'a>(&self, prefixes: impl IntoIterator<Item = &'a str>) -> Result<Findings, Halt> {
        let mut findings = Findings::default();
        for prefix in prefixes {
            let mut folder = Some(self.top);
            for name in prefix.split_terminator('/') {
                folder = folder.map_or(Ok(None), |folder| self.tree.lookup(folder.ino, name))?;
            }
            // If it is gone, the folder above it has changed too, and says so.
            if let Some(folder) = folder.filter(|_| self.target.join(prefix).is_dir()) {
                self.folder(prefix.into(), folder, &mut findings)?;
            }
        }
        Ok(findings)
    }

    /// Returns the subfolders that are there.
    fn folder(&self, prefix: String, folder: Attr, findings: &mut Findings) -> Result<Vec<(String, Attr)>, Halt> {
        let base = self.target.join(&prefix);
        let mut present = HashMap::new();
        for entry in fs_err::read_dir(&base)? {
            let entry = entry?;
            present.insert(entry.file_name().to_string_lossy().into_owned(), entry);
        }
        let mut below = Vec::new();
        for (name, attr) in self.tree.children(folder.ino)? {
            let name = name.text().into_owned();
            let metadata = present.remove(&name).map(|entry| entry.metadata().if_found()).transpose()?.flatten();
            let path = || base.join(&name);
            let change = match (attr.kind, metadata) {
                (Type::Link, None)
                    if skeleton::is_dangling_bin(self.layout, &path(), &self.tree.read_link(attr.ino)?.text()) =>
                {
                    None
                }
                (_, None) => Some(Change::Missing),
                (Type::Folder, Some(metadata)) if metadata.is_dir() => {
                    below.push((format!("{prefix}{name}/"), attr));
                    None
                }
                (Type::Link, Some(_))
                    if skeleton::has_link(self.layout, &path(), &self.tree.read_link(attr.ino)?.text()) =>
                {
                    skeleton::take_shims(self.layout, &prefix, &name, |shim| drop(present.remove(shim)));
                    None
                }
                (Type::File, Some(metadata)) if self.is_as_planned(&attr, &path(), &metadata)? => None,
                (_, Some(_)) => Some(Change::Modified),
            };
            findings.changes.extend(change.map(|change| (format!("{prefix}{name}"), change)));
        }
        findings.changes.extend(present.into_keys().map(|name| (format!("{prefix}{name}"), Change::Added)));
        findings.listed.push((prefix, folder.mtime));
        Ok(below)
    }

    fn is_as_planned(&self, attr: &Attr, path: &Path, metadata: &std::fs::Metadata) -> Result<bool, Halt> {
        let must_be_a_copy = self.twins.contains(&attr.ino.top());
        Ok(platform::is_file_with(metadata, attr.size, attr.is_executable(), attr.mtime)
            && !(must_be_a_copy && platform::has_other_names(metadata))
            && (!self.hashes || self.has_right_bytes(attr, path)?))
    }

    fn has_right_bytes(&self, attr: &Attr, path: &Path) -> Result<bool, Halt> {
        let file = self.tree.file(attr.ino)?;
        let expected = if file.is_verbatim() { file.info.hash } else { Blake3::of(&file.read(0, attr.size)?) };
        let mut hasher = blake3::Hasher::new();
        hasher.update_reader(platform::open_quietly(path)?.take(attr.size))?;
        Ok(Blake3::from(&hasher) == expected)
    }
}
