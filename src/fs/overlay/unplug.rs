//! Gives a package bytes of its own for every file, so that it needs the store no more.

use std::collections::BTreeSet;

use super::Overlay;
use super::journal::Reserve;
use super::packages::{tag_of, with_tag};
use crate::error::Result;
use crate::tree::{Ino, JournalOp, Kind, Node, Tag, TreeError, Type};

impl Overlay {
    /// It fetches, and so may wait.
    pub(crate) fn unplug(&self, paths: &BTreeSet<String>) -> Result<()> {
        let tree = self.tree.read();
        let plugged = self
            .all_packages(&tree)
            .into_iter()
            .filter(|it| paths.contains(&it.path) && tree.instance(it.ino).is_some());
        let tops: Vec<_> = plugged.map(|found| (found.ino, self.is_edited(&tree, found.ino, found.inode))).collect();
        drop(tree);
        tops.into_iter().try_for_each(|(top, is_edited)| self.fetching_as_needed(|| self.unplug_one(top, is_edited)))
    }

    fn unplug_one(&self, top: Ino, is_edited: bool) -> Result<(), TreeError> {
        let files = self.tree.read().dependents(top)?.into_iter().filter(|attr| attr.kind == Type::File);
        let mut copies = Vec::new();
        for attr in files {
            if let Some(copy) = self.copy_to_temp(attr.ino, u64::MAX)? {
                copies.push((attr.ino, copy.into_temp_path()));
            }
        }
        // All are flushed at once, and before the journal names any of them.
        crate::platform::flush_all(&Vec::from_iter(copies.iter().map(|(_, copy)| copy.to_path_buf())))?;
        for (ino, copy) in copies {
            self.adopt_copy(ino, copy)?;
        }
        let mut tree = self.tree.write();
        let mut transaction = tree.begin();
        for attr in tree.dependents(top)? {
            let node = tree.pin(attr.ino, &mut transaction)?;
            if matches!(node.kind, Kind::MergedDir { .. }) {
                transaction.ops.push(JournalOp::Node(attr.ino, Node { kind: Kind::Folder, ..node }));
            }
        }
        let key = tree.instance(top).map(|instance| instance.slot.key);
        transaction.ops.extend(
            tree.inode(top).map(|inode| JournalOp::Node(top, with_tag(&inode.node, Tag { key, ..tag_of(inode) }))),
        );
        transaction.ops.push(JournalOp::Unplug(top));
        self.commit(&mut tree, transaction, Reserve::Keep)?;
        drop(tree);
        self.retag(|tree, found, tag| {
            if found.ino == top && !is_edited {
                tag.baseline = self.fingerprint(tree, top);
            }
        })?;
        Ok(self.disk.flush()?)
    }
}
