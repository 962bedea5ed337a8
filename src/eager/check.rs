//! Compares one top-level package on disk with the tree.
//!
//! A file counts as unchanged if its size, mode and mtime are right. Its bytes are read only on request.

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
use crate::store::listing::FileInfo;
use crate::tree::{Attr, Ino, Tree, Type};

/// Checks the package at `target` against what the tree has at `top`.
pub(super) struct Checker<'a> {
    pub(super) tree: &'a Tree,
    /// The tops of the places whose files must not be hardlinks.
    pub(super) duplicates: &'a HashSet<Ino>,
    pub(super) layout: &'a Layout,
    pub(super) top: Attr,
    pub(super) target: &'a Path,
    /// Whether to read every file too, which finds an edit that kept the size and the mtime.
    pub(super) hashes_files: bool,
}

#[derive(Default)]
pub(super) struct Findings {
    /// The paths that differ from the tree, relative to the package.
    pub(super) changes: Vec<(String, Change)>,
    /// The folders that were listed, each with the mtime that it should have.
    pub(super) listed: Folders,
}

impl Checker<'_> {
    /// Checks the whole package.
    pub(super) fn check_all(&self) -> Result<Findings, Halt> {
        let mut findings = Findings::default();
        if self.top.kind == Type::File {
            if !self.is_as_planned(&self.top, self.target, &fs_err::symlink_metadata(self.target)?)? {
                findings.changes.push((String::new(), Change::Modified));
            }
            return Ok(findings);
        }
        let mut stack = vec![(String::new(), self.top)];
        while let Some((prefix, folder)) = stack.pop() {
            let subfolders = self.check_folder(prefix, folder, &mut findings)?;
            stack.extend(subfolders);
        }
        Ok(findings)
    }

    /// Checks the entries of just these folders, and not what is further below them.
    pub(super) fn check_folders<'a>(&self, prefixes: impl IntoIterator<Item = &'a str>) -> Result<Findings, Halt> {
        let mut findings = Findings::default();
        for prefix in prefixes {
            // If the folder is gone from the disk, the folder above it has changed too, and reports it.
            if let Some(folder) = self.find_folder(prefix)?
                && self.target.join(prefix).is_dir()
            {
                self.check_folder(prefix.into(), folder, &mut findings)?;
            }
        }
        Ok(findings)
    }

    /// Finds what the tree has at a path in the package.
    fn find_folder(&self, prefix: &str) -> Result<Option<Attr>, Halt> {
        let mut folder = self.top;
        for name in prefix.split_terminator('/') {
            let Some(child) = self.tree.lookup(folder.ino, name)? else { return Ok(None) };
            folder = child;
        }
        Ok(Some(folder))
    }

    /// Checks the entries of one folder, and adds to `findings`. Returns those of its subfolders that are on disk.
    fn check_folder(&self, prefix: String, folder: Attr, findings: &mut Findings) -> Result<Vec<(String, Attr)>, Halt> {
        let base = self.target.join(&prefix);
        let mut present = HashMap::new();
        for entry in fs_err::read_dir(&base)? {
            let entry = entry?;
            present.insert(entry.file_name().to_string_lossy().into_owned(), entry);
        }
        let mut subfolders = Vec::new();
        for (name, attr) in self.tree.children(folder.ino)? {
            let name = name.text().into_owned();
            let metadata = match present.remove(&name) {
                Some(entry) => entry.metadata().if_found()?,
                None => None,
            };
            let path = || base.join(&name);
            let change = match (attr.kind, metadata) {
                (Type::Link, None)
                    if skeleton::is_dangling_bin(self.layout, &path(), &self.tree.read_link(attr.ino)?.text()) =>
                {
                    None
                }
                (_, None) => Some(Change::Missing),
                (Type::Folder, Some(metadata)) if metadata.is_dir() => {
                    subfolders.push((format!("{prefix}{name}/"), attr));
                    None
                }
                (Type::Link, Some(_))
                    if skeleton::has_link(self.layout, &path(), &self.tree.read_link(attr.ino)?.text()) =>
                {
                    for shim in skeleton::shim_names(self.layout, &prefix, &name) {
                        present.remove(&shim);
                    }
                    None
                }
                (Type::File, Some(metadata)) if self.is_as_planned(&attr, &path(), &metadata)? => None,
                (_, Some(_)) => Some(Change::Modified),
            };
            if let Some(change) = change {
                findings.changes.push((format!("{prefix}{name}"), change));
            }
        }
        // The names that are left are not in the tree.
        present.retain(|name, _| !self.layout.is_cache(name.as_bytes()));
        findings.changes.extend(present.into_keys().map(|name| (format!("{prefix}{name}"), Change::Added)));
        findings.listed.push((prefix, folder.mtime));
        Ok(subfolders)
    }

    /// Whether the file at `path` is the one that the tree describes with `attr`.
    fn is_as_planned(&self, attr: &Attr, path: &Path, metadata: &std::fs::Metadata) -> Result<bool, Halt> {
        let must_be_a_copy = self.duplicates.contains(&attr.ino.top());
        Ok(platform::is_file_with(metadata, attr.size, attr.is_executable(), attr.mtime)
            && !(must_be_a_copy && platform::has_other_names(metadata))
            && (!self.hashes_files || self.has_right_bytes(attr, path)?))
    }

    fn has_right_bytes(&self, attr: &Attr, path: &Path) -> Result<bool, Halt> {
        let file = self.tree.file(attr.ino)?;
        if file.info.hash == FileInfo::UNKNOWN_HASH {
            return Err(Halt::NeedsFetch);
        }
        let expected = if file.is_verbatim() { file.info.hash } else { Blake3::of(&file.read(0, attr.size)?) };
        let mut hasher = blake3::Hasher::new();
        hasher.update_reader(platform::open_quietly(path)?.take(attr.size))?;
        Ok(Blake3::from(&hasher) == expected)
    }
}
