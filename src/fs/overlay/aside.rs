//! Keeps what must not be lost but cannot stay where it was, in the folder [`SET_ASIDE`].
//!
//! That is an edited package which had to make way, and data whose name a damaged journal has lost. This file also
//! mends the reverse damage, a name whose data is gone, and keeps the warnings about both.

use std::collections::HashSet;
use std::io;

use super::Overlay;
use super::journal::Reserve;
use crate::basics::text::count;
use crate::fs::protocol::{SET_ASIDE, aside_name};
use crate::plan::layout::Layout;
use crate::tree::{Ino, JournalOp, Kind, Name, Node, Time, Transaction, Tree};

/// Sets things aside within one transaction. It remembers the folder and the names that this transaction has added,
/// since the tree does not show those yet.
pub(super) struct Aside {
    layout: &'static Layout,
    folder: Option<Ino>,
    used: HashSet<String>,
}

impl Aside {
    pub(super) fn new(layout: &'static Layout) -> Self {
        Self { layout, folder: None, used: HashSet::new() }
    }

    /// Gives the inode that was at `path` a name in the set-aside folder, and returns its new path from the overlay's
    /// root.
    pub(super) fn add(
        &mut self,
        tree: &Tree,
        transaction: &mut Transaction,
        path: &str,
        ino: Ino,
    ) -> io::Result<String> {
        let found = tree.inode_child(Ino::ROOT, SET_ASIDE).filter(|(_, inode)| inode.node.is_folder());
        let folder = match self.folder.or(found.map(|(folder, _)| folder)) {
            Some(folder) => folder,
            None => {
                let folder = transaction.add(Node::new(Kind::Folder, 0o755, Time::now()))?;
                transaction.ops.push(JournalOp::Link(Ino::ROOT, Name::new(SET_ASIDE), folder));
                folder
            }
        };
        self.folder = Some(folder);
        let name =
            aside_name(self.layout, path, |name| self.used.contains(name) || tree.inode_child(folder, name).is_some());
        transaction.ops.push(JournalOp::Link(folder, Name::new(&name), ino));
        let place = format!("{SET_ASIDE}/{name}");
        self.used.insert(name);
        Ok(place)
    }
}

/// An inode's path from the overlay's root, as far as the journal has the names.
fn path_of(tree: &Tree, mut ino: Ino) -> String {
    let mut names = Vec::new();
    while ino != Ino::ROOT
        && let Some(inode) = tree.inode(ino)
    {
        if let Some((name, ..)) = tree.inode_children(inode.parent).find(|(_, child, _)| *child == ino) {
            names.push(name.text());
        }
        ino = inode.parent;
    }
    names.reverse();
    names.join("/")
}

impl Overlay {
    /// Sets aside the data files that the journal neither names nor shows to have been deleted. Such strays are left
    /// when a journal is cut short, emptied, removed or replaced by an older one.
    pub(super) fn recover(&self, strays: &[Ino]) -> io::Result<()> {
        let Some(&last) = strays.iter().max() else { return Ok(()) };
        let mut tree = self.tree.write();
        // Each stray gets a new number, since the plan's packages may take the old ones again.
        tree.reserve_up_to(last);
        let mut transaction = tree.begin();
        let folder = transaction.add(Node::new(Kind::Folder, 0o755, Time::now()))?;
        for &stray in strays {
            let file = transaction.add(Node::new(Kind::File, 0o600, Time::now()))?;
            fs_err::rename(self.disk.path(stray), self.disk.path(file))?;
            transaction.ops.push(JournalOp::Link(folder, Name::new(stray.0.to_string()), file));
        }
        let place = Aside::new(self.layout).add(&tree, &mut transaction, "recovered", folder)?;
        self.commit(&mut tree, transaction, Reserve::MayUse)?;
        self.warn(format!(
            "the record of the edits in {0} was damaged, and has lost the names of {1}; their contents are in {0}/{place}",
            self.point,
            count(strays.len(), "file")
        ));
        Ok(())
    }

    /// Mends the files that the journal has and whose data is gone, and warns of them. A package's file gets its
    /// archive's bytes back, which is nearer the truth than none. Any other file becomes empty.
    pub(super) fn replace_lost_data(&self) -> io::Result<()> {
        let mut tree = self.tree.write();
        let mut transaction = tree.begin();
        let mut lost = Vec::new();
        for (ino, inode) in tree.inodes_below(Ino::ROOT) {
            if inode.node.kind != Kind::File || self.disk.stat(ino).is_some() {
                continue;
            }
            lost.push(ino);
            if tree.instance(ino.top()).is_some() {
                transaction.ops.push(JournalOp::Node(ino, Node { kind: Kind::Packed, ..inode.node.clone() }));
            } else {
                self.disk.file(ino)?;
            }
        }
        self.commit(&mut tree, transaction, Reserve::MayUse)?;
        if let Some(first) = lost.iter().min().map(|&ino| path_of(&tree, ino)) {
            self.warn(format!(
                "what was written to {} in {} is gone from the disk, such as {first}; a package's file is as in its archive again, and any other is empty",
                count(lost.len(), "file"),
                self.point
            ));
        }
        Ok(())
    }

    /// Logs a warning, and keeps it for a command to show.
    fn warn(&self, warning: String) {
        tracing::warn!("{warning}");
        self.warnings.lock().push(warning);
    }

    /// A free path in the set-aside folder for what was at `path`. It is relative to the overlay's root.
    pub(crate) fn unused_aside(&self, path: &str) -> String {
        let tree = self.tree.read();
        let folder = tree.inode_child(Ino::ROOT, SET_ASIDE).map(|(folder, _)| folder);
        let is_taken = |name: &str| folder.and_then(|folder| tree.inode_child(folder, name)).is_some();
        format!("{SET_ASIDE}/{}", aside_name(self.layout, path, is_taken))
    }

    /// Takes the warnings that a daemon has only logged so far, for the command that it works for to show.
    pub(crate) fn take_warnings(&self) -> Vec<String> {
        std::mem::take(&mut self.warnings.lock())
    }

    /// Whether the overlay has yet to be given a plan: it has nothing, or only what was set aside.
    pub(crate) fn is_unfilled(&self) -> bool {
        self.tree.read().inode_children(Ino::ROOT).all(|(name, ..)| *name.0 == *SET_ASIDE.as_bytes())
    }
}
