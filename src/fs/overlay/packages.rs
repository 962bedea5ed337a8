//! An overlay seen as packages: which have been written to, and whether that was an edit.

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

pub(super) struct FoundPackage<'a> {
    pub(super) path: String,
    pub(super) folder: Ino,
    pub(super) name: &'a Name,
    pub(super) ino: Ino,
    pub(super) inode: &'a InodeEntry,
}

/// Whether it is part of a package's archive, or stands in for a part.
pub(super) fn is_packed(ino: Ino, inode: &InodeEntry) -> bool {
    ino != ino.top() || matches!(inode.node.kind, Kind::MergedDir { .. })
}

/// Whether something in a package's own `node_modules` is no part of that package.
fn stands_alone(role: Role, inode: &InodeEntry) -> bool {
    role == Role::Bin
        || (role == Role::Bins && inode.node.is_planned && inode.node.kind == Kind::Folder)
        || (role == Role::Package && (inode.node.is_folder() || inode.node.is_planned))
}

pub(super) fn tag_of(inode: &InodeEntry) -> Tag {
    inode.node.tag.as_deref().cloned().unwrap_or_default()
}

pub(super) fn with_tag(node: &Node, tag: Tag) -> Node {
    Node { tag: (tag != Tag::default()).then(|| Box::new(tag)), ..node.clone() }
}

/// All that stands where a package would, below `top`, outermost first. It looks no further below
/// one that `enters` refuses.
pub(super) fn below<'a>(
    layout: &Layout,
    tree: &'a Tree,
    top: (Ino, &str, Role),
    mut enters: impl FnMut(&FoundPackage<'a>) -> bool,
) -> Vec<FoundPackage<'a>> {
    let (mut all, mut stack) = (Vec::new(), vec![(top.0, top.1.to_owned(), top.2)]);
    while let Some((folder, path, role)) = stack.pop() {
        for (name, ino, inode) in tree.inode_children(folder) {
            let role = layout.role_of_child(role, &name.0);
            if !matches!(role, Role::Root | Role::Cells | Role::Cell | Role::Scope | Role::Package) {
                continue;
            }
            let found = FoundPackage { path: format!("{path}/{}", name.text()), folder, name, ino, inode };
            let is_package = role == Role::Package && !is_packed(ino, inode);
            if !is_package || enters(&found) {
                stack.push((ino, found.path.clone(), role));
            }
            all.extend(is_package.then_some(found));
        }
    }
    all
}

impl Overlay {
    pub(super) fn all_packages<'a>(&self, tree: &'a Tree) -> Vec<FoundPackage<'a>> {
        below(self.layout, tree, (Ino::ROOT, &self.point, Role::Root), |_| true)
    }

    /// A hash of all that has been written to a package, or `None` if nothing has. The packages
    /// that are nested in it do not count.
    ///
    /// Journals hold this hash as a package's baseline, so the bytes that go into it are a released
    /// format, which `docs/formats.md` spells out.
    pub(super) fn fingerprint(&self, tree: &Tree, top: Ino) -> Option<Blake3> {
        let (mut hasher, mut stack) = (blake3::Hasher::new(), vec![(top, Role::Package)]);
        while let Some((folder, role)) = stack.pop() {
            let Some(InodeEntry { node, entries, .. }) = tree.inode(folder) else { continue };
            if node.mode != 0o755 && !role.holds_packages() {
                hasher.update(format!("Ino({}) {}\0", folder.0, node.mode).as_bytes());
            }
            for (name, ino) in entries.iter() {
                let (role, found) =
                    (self.layout.role_of_child(role, &name.0), ino.and_then(|ino| Some((ino, tree.inode(ino)?))));
                let header = match found {
                    None => String::new(),
                    Some((ino, inode)) if !is_packed(ino, inode) && stands_alone(role, inode) => continue,
                    Some((ino, inode)) if inode.node.is_folder() => {
                        stack.push((ino, role));
                        if is_packed(ino, inode) || role.holds_packages() {
                            continue;
                        }
                        format!("Ino({})", ino.0)
                    }
                    Some((ino, inode)) => {
                        let own = (inode.node.kind == Kind::File).then(|| self.attr(tree, ino).ok()).flatten();
                        let (size, mtime) = own.map_or((None, inode.node.mtime), |it| (Some(it.size), it.mtime.into()));
                        format!("Ino({}) {} {} Time({})", ino.0, inode.node.mode, optional(size), mtime.0)
                    }
                };
                hasher.update(&folder.0.to_le_bytes()).update(&name.0).update(format!("\0{header}\0").as_bytes());
            }
        }
        (hasher.count() > 0).then(|| Blake3::from(&hasher))
    }

    pub(super) fn is_edited(&self, tree: &Tree, ino: Ino, inode: &InodeEntry) -> bool {
        if inode.node.is_folder() {
            return self.fingerprint(tree, ino) != tag_of(inode).baseline;
        }
        // A place that is a single file has been written to once that has bytes of its own.
        !inode.node.is_planned || (inode.node.kind == Kind::File && tree.instance(ino).is_some())
    }

    /// The packages that have been written to, and what has been added beside them.
    pub(crate) fn written(&self) -> BTreeMap<String, Written> {
        let tree = self.tree.read();
        let written = |FoundPackage { path, ino, inode, .. }| {
            let written = Written { is_edited: self.is_edited(&tree, ino, inode), build: tag_of(inode).build };
            (written.is_edited || inode.node.tag.is_some()).then_some((path, written))
        };
        self.all_packages(&tree).into_iter().filter_map(written).collect()
    }

    pub(crate) fn apply_notes(&self, notes: &[Note]) -> io::Result<()> {
        let notes = BTreeMap::from_iter(notes.iter().map(|note| (note.path.as_str(), note)));
        // What a script has built would pass for an edit, and stay, if a power cut emptied it.
        let tree = self.tree.read();
        let accepted = self
            .all_packages(&tree)
            .into_iter()
            .filter(|it| notes.get(it.path.as_str()).is_some_and(|it| it.is_accepted));
        let built = accepted.flat_map(|found| tree.inodes_below(found.ino));
        let built = Vec::from_iter(built.filter(|(_, inode)| inode.node.kind == Kind::File).map(|(ino, _)| ino));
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

    /// The package manager has finished, so the packages among the folders that it `made` are no edits.
    pub(crate) fn accept_managers_folders(&self, made: &HashSet<Ino>) -> io::Result<()> {
        self.retag(|tree, found, tag| {
            if found.inode.node.tag.is_none() && made.contains(&found.ino) {
                tag.baseline = self.fingerprint(tree, found.ino);
            }
        })
    }

    /// A package manager may keep a nested package by moving its contents into a new folder. If it was edited, the
    /// step makes that folder count as edited for good.
    pub(super) fn inherit_edited_state(&self, tree: &Tree, from: Ino, to: Ino) -> Option<JournalOp> {
        let (old, new) = tree.inode(from).zip(tree.inode(to))?;
        let is_first =
            new.node.tag.is_none() && !new.node.is_planned && to == to.top() && new.entries.iter().next().is_none();
        let is_edited =
            is_first && (tree.instance(from).is_some() || old.node.tag.is_some()) && self.is_edited(tree, from, old);
        is_edited.then(|| {
            JournalOp::Node(to, with_tag(&new.node, Tag { baseline: Some(Blake3([0; 32])), ..Tag::default() }))
        })
    }

    pub(super) fn retag(&self, change: impl Fn(&Tree, &FoundPackage<'_>, &mut Tag)) -> io::Result<()> {
        let mut tree = self.tree.write();
        let mut transaction = tree.begin();
        for found in self.all_packages(&tree).iter().filter(|found| found.inode.node.is_folder()) {
            let mut new = tag_of(found.inode);
            change(&tree, found, &mut new);
            transaction.ops.extend(
                (new != tag_of(found.inode)).then(|| JournalOp::Node(found.ino, with_tag(&found.inode.node, new))),
            );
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

    /// The latest mtime of a package's folder or of one above it. `None` if a manifest has
    /// been written after `since`.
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
