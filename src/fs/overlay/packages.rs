//! Sees an overlay as packages: which have been written to, and whether that was an edit.
//!
//! A package's *fingerprint* is a hash of all that has been written to it. Its folder's tag holds a *baseline*: the
//! fingerprint as an install, a script or the package manager left the package. Any other fingerprint means an edit.

use std::collections::{BTreeMap, HashSet};
use std::io;
use std::time::SystemTime;

use super::Overlay;
use super::journal::Reserve;
use crate::basics::digest::Blake3;
use crate::basics::encoding::optional;
use crate::fs::protocol::{Note, Written};
use crate::plan::layout::{Layout, Role};
use crate::tree::{Ino, InodeEntry, JournalOp, Kind, Name, Node, Tag, Time, Tree};

/// Something that stands where a package would. It may be a link or a file as well as a folder.
pub(super) struct FoundPackage<'a> {
    /// The path of the search's start, followed by the names below it.
    pub(super) path: String,
    /// The folder in which it has `name`.
    pub(super) folder: Ino,
    pub(super) name: &'a Name,
    pub(super) ino: Ino,
    pub(super) inode: &'a InodeEntry,
}

/// Whether a node is part of a package's archive, or is a merged folder that stands in for a part.
pub(super) fn is_packed(ino: Ino, inode: &InodeEntry) -> bool {
    ino != ino.top() || matches!(inode.node.kind, Kind::MergedDir { .. })
}

/// Whether a node among a package's nested packages and their commands is no part of the outer package.
fn stands_alone(role: Role, inode: &InodeEntry) -> bool {
    role == Role::Bin
        || (role == Role::Bins && inode.node.is_planned && inode.node.kind == Kind::Folder)
        || (role == Role::Package && (inode.node.is_folder() || inode.node.is_planned))
}

/// Whether a node is a folder that the plan has only to hold other things.
fn is_plans_folder(tree: &Tree, ino: Ino) -> bool {
    let is_bare = |node: &Node| node.is_planned && node.kind == Kind::Folder && node.tag.is_none();
    tree.inode(ino).is_some_and(|inode| is_bare(&inode.node)) && tree.instance(ino).is_none()
}

/// The role of the node that has this name in a folder whose role is `parent`.
pub(super) fn role_of(layout: &Layout, tree: &Tree, parent: Role, name: &Name, ino: Ino) -> Role {
    layout.role_of_child(parent, &name.0, layout.is_merged && is_plans_folder(tree, ino))
}

/// A node's tag, which is the default one if the node has none.
pub(super) fn tag_of(inode: &InodeEntry) -> Tag {
    inode.node.tag.as_deref().cloned().unwrap_or_default()
}

/// A copy of the node with this tag. The default tag is stored as none.
pub(super) fn with_tag(node: &Node, tag: Tag) -> Node {
    Node { tag: (tag != Tag::default()).then(|| Box::new(tag)), ..node.clone() }
}

/// Finds all that stands where a package would below a folder, outermost first. The folder is given with its path and
/// its role. The search goes on inside a package only if `enters` is true for it.
pub(super) fn below<'a>(
    layout: &Layout,
    tree: &'a Tree,
    (top, top_path, top_role): (Ino, &str, Role),
    mut enters: impl FnMut(&FoundPackage<'a>) -> bool,
) -> Vec<FoundPackage<'a>> {
    let mut packages = Vec::new();
    let mut stack = vec![(top, top_path.to_owned(), top_role)];
    while let Some((folder, path, role)) = stack.pop() {
        for (name, ino, inode) in tree.inode_children(folder) {
            let role = role_of(layout, tree, role, name, ino);
            if !matches!(role, Role::Root | Role::Cells | Role::Cell | Role::Scope | Role::Package) {
                continue;
            }
            let found = FoundPackage { path: format!("{path}/{}", name.text()), folder, name, ino, inode };
            let is_package = role == Role::Package && !is_packed(ino, inode);
            if !is_package || enters(&found) {
                stack.push((ino, found.path.clone(), role));
            }
            if is_package {
                packages.push(found);
            }
        }
    }
    packages
}

impl Overlay {
    /// Finds every package of the overlay, with its path from the project's root.
    pub(super) fn all_packages<'a>(&self, tree: &'a Tree) -> Vec<FoundPackage<'a>> {
        below(self.layout, tree, (Ino::ROOT, &self.point, Role::Root), |_| true)
    }

    /// Hashes all that has been written to a package. Returns `None` if nothing has been. The packages
    /// that are nested in it do not count.
    ///
    /// Journals hold this hash as a package's baseline, so the bytes that go into it are a released
    /// format, which `docs/formats.md` spells out.
    pub(super) fn fingerprint(&self, tree: &Tree, top: Ino) -> Option<Blake3> {
        let mut hasher = blake3::Hasher::new();
        let mut stack = vec![(top, Role::Package)];
        while let Some((folder, role)) = stack.pop() {
            let Some(InodeEntry { node, entries, .. }) = tree.inode(folder) else { continue };
            if node.mode != 0o755 && !role.holds_packages() {
                hasher.update(format!("Ino({}) {}\0", folder.0, node.mode).as_bytes());
            }
            for (name, ino) in entries.iter() {
                let role = self.layout.role_of_child(role, &name.0, false);
                let child = ino.and_then(|ino| Some((ino, tree.inode(ino)?)));
                let facts = match child {
                    _ if role == Role::Cache => continue,
                    // The name is a whiteout.
                    None => String::new(),
                    Some((ino, inode)) if !is_packed(ino, inode) && stands_alone(role, inode) => continue,
                    Some((ino, inode)) if inode.node.is_folder() => {
                        stack.push((ino, role));
                        if is_packed(ino, inode) || role.holds_packages() {
                            continue;
                        }
                        format!("Ino({})", ino.0)
                    }
                    Some((ino, inode)) => self.facts_of_file(tree, ino, &inode.node),
                };
                hasher.update(&folder.0.to_le_bytes()).update(&name.0).update(format!("\0{facts}\0").as_bytes());
            }
        }
        (hasher.count() > 0).then(|| Blake3::from(&hasher))
    }

    /// The text that a fingerprint hashes for anything but a folder. Its spelling must not change.
    fn facts_of_file(&self, tree: &Tree, ino: Ino, node: &Node) -> String {
        let own = if node.kind == Kind::File { self.attr(tree, ino).ok() } else { None };
        let size = own.map(|attr| attr.size);
        let mtime = own.map_or(node.mtime, |attr| attr.mtime.into());
        format!("Ino({}) {} {} Time({})", ino.0, node.mode, optional(size), mtime.0)
    }

    /// Whether a package differs from what an install, a script or the package manager has left.
    pub(super) fn is_edited(&self, tree: &Tree, ino: Ino, inode: &InodeEntry) -> bool {
        if self.layout.is_merged && is_plans_folder(tree, ino) {
            let mut children = tree.inode_children(ino).filter(|(name, ..)| !self.layout.is_cache(&name.0));
            return children.any(|(_, ino, inode)| self.is_edited(tree, ino, inode));
        }
        if inode.node.is_folder() {
            return self.fingerprint(tree, ino) != tag_of(inode).baseline;
        }
        // A place that is a single file has been written to once that has bytes of its own.
        !inode.node.is_planned || (inode.node.kind == Kind::File && tree.instance(ino).is_some())
    }

    /// Lists by path the packages that have been written to, and what has been added beside them.
    pub(crate) fn written(&self) -> BTreeMap<String, Written> {
        let tree = self.tree.read();
        let written = |FoundPackage { path, ino, inode, .. }| {
            let written = Written { is_edited: self.is_edited(&tree, ino, inode), build: tag_of(inode).build };
            (written.is_edited || inode.node.tag.is_some()).then_some((path, written))
        };
        self.all_packages(&tree).into_iter().filter_map(written).collect()
    }

    /// Records what an install has learnt of packages while it ran their scripts.
    pub(crate) fn apply_notes(&self, notes: &[Note]) -> io::Result<()> {
        let notes = BTreeMap::from_iter(notes.iter().map(|note| (note.path.as_str(), note)));
        let is_accepted =
            |found: &FoundPackage<'_>| notes.get(found.path.as_str()).is_some_and(|note| note.is_accepted);
        // What a script has built is flushed first. If a power cut emptied it, it would pass for an edit, and stay.
        let tree = self.tree.read();
        let accepted = self.all_packages(&tree).into_iter().filter(is_accepted);
        let nodes = accepted.flat_map(|found| tree.inodes_below(found.ino));
        let built = Vec::from_iter(nodes.filter(|(_, inode)| inode.node.kind == Kind::File).map(|(ino, _)| ino));
        drop(tree);
        if !built.is_empty() {
            self.disk.flush_files(&built)?;
        }
        self.retag(|tree, found, tag| {
            let Some(note) = notes.get(found.path.as_str()) else { return };
            tag.build = note.build.unwrap_or(tag.build);
            if note.is_accepted {
                tag.baseline = self.fingerprint(tree, found.ino);
            }
        })
    }

    /// Gives a baseline to each package among the folders that the package manager has `made`, so that those count as
    /// no edits. It is called when the package manager has finished.
    pub(crate) fn accept_managers_folders(&self, made: &HashSet<Ino>) -> io::Result<()> {
        self.retag(|tree, found, tag| {
            if found.inode.node.tag.is_none() && made.contains(&found.ino) {
                tag.baseline = self.fingerprint(tree, found.ino);
            }
        })
    }

    /// A package manager may keep a nested package by moving its contents into a new folder. If this is the first such
    /// move out of an edited package, it returns the operation that makes the new folder count as edited for good.
    pub(super) fn inherit_edited_state(&self, tree: &Tree, from: Ino, to: Ino) -> Option<JournalOp> {
        let old = tree.inode(from)?;
        let new = tree.inode(to)?;
        let is_new_and_empty =
            new.node.tag.is_none() && !new.node.is_planned && to == to.top() && new.entries.iter().next().is_none();
        if !is_new_and_empty {
            return None;
        }
        let is_package = tree.instance(from).is_some() || old.node.tag.is_some();
        if !is_package || !self.is_edited(tree, from, old) {
            return None;
        }
        // No fingerprint equals this baseline.
        let tag = Tag { baseline: Some(Blake3([0; 32])), ..Tag::default() };
        Some(JournalOp::Node(to, with_tag(&new.node, tag)))
    }

    /// Lets `change` alter the tag of each package's folder, and commits the tags that it has altered.
    pub(super) fn retag(&self, change: impl Fn(&Tree, &FoundPackage<'_>, &mut Tag)) -> io::Result<()> {
        let mut tree = self.tree.write();
        let mut transaction = tree.begin();
        for found in self.all_packages(&tree).iter().filter(|found| found.inode.node.is_folder()) {
            let mut new = tag_of(found.inode);
            change(&tree, found, &mut new);
            if new != tag_of(found.inode) {
                transaction.ops.push(JournalOp::Node(found.ino, with_tag(&found.inode.node, new)));
            }
        }
        self.commit(&mut tree, transaction, Reserve::Keep)
    }

    /// The latest mtime of a file that has been written to the package at `path`, or to one nested in it.
    pub(crate) fn newest_at(&self, path: &str) -> Option<SystemTime> {
        let tree = self.tree.read();
        let top = self.all_packages(&tree).into_iter().find(|found| found.path == path)?.ino;
        let files = tree.inodes_below(top).filter(|(_, inode)| inode.node.kind == Kind::File);
        files.filter_map(|(ino, _)| Some(self.attr(&tree, ino).ok()?.mtime)).max()
    }

    /// The latest mtime among the root, the packages' folders and the two folders above each. Returns `None` if a
    /// package's manifest has been written after `since`.
    pub(crate) fn newest_folder_mtime(&self, since: SystemTime) -> Option<SystemTime> {
        let tree = self.tree.read();
        let mtime = |ino| tree.inode(ino).map_or(Time(0), |inode| inode.node.mtime);
        let mut newest = mtime(Ino::ROOT);
        for found in self.all_packages(&tree) {
            let manifest =
                tree.inode_child(found.ino, self.layout.manifest).filter(|(_, inode)| inode.node.kind == Kind::File);
            if manifest.is_some_and(|(ino, _)| self.attr(&tree, ino).is_ok_and(|attr| attr.ctime > since)) {
                return None;
            }
            let above = tree.inode(found.folder).map_or(Ino::ROOT, |inode| inode.parent);
            newest = [found.ino, found.folder, above].map(mtime).into_iter().fold(newest, Time::max);
        }
        Some(newest.into())
    }
}
