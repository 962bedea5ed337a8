//! Unplugs a package: gives each of its files bytes of its own, so that the package needs the store no more.

use std::collections::BTreeSet;

use super::Overlay;
use super::journal::Reserve;
use super::packages::{tag_of, with_tag};
use crate::error::Result;
use crate::tree::{Ino, JournalOp, Kind, Node, Tag, TreeError, Type};

impl Overlay {
    /// Unplugs the packages at these paths, unless that has been done. It fetches them, and so may wait.
    pub(crate) fn unplug(&self, paths: &BTreeSet<String>) -> Result<()> {
        let tree = self.tree.read();
        let packages = self.all_packages(&tree).into_iter();
        let plugged = packages.filter(|found| paths.contains(&found.path) && tree.instance(found.ino).is_some());
        let tops: Vec<_> = plugged.map(|found| (found.ino, self.is_edited(&tree, found.ino, found.inode))).collect();
        drop(tree);
        for (top, was_edited) in tops {
            self.fetching_as_needed(|| self.unplug_one(top, was_edited))?;
        }
        Ok(())
    }

    /// Unless the package `was_edited`, its copied files become its baseline.
    fn unplug_one(&self, top: Ino, was_edited: bool) -> Result<(), TreeError> {
        self.copy_up_package(top)?;
        self.cut_from_archive(top)?;
        self.retag(|tree, found, tag| {
            if found.ino == top && !was_edited {
                tag.baseline = self.fingerprint(tree, top);
            }
        })?;
        Ok(self.disk.flush()?)
    }

    /// Gives bytes of their own to all of a package's files, wherever they have been moved.
    fn copy_up_package(&self, top: Ino) -> Result<(), TreeError> {
        let files = self.tree.read().dependents(top)?.into_iter().filter(|attr| attr.kind == Type::File);
        let mut copies = Vec::new();
        for attr in files {
            if let Some(copy) = self.copy_to_temp(attr.ino, u64::MAX)? {
                copies.push((attr.ino, copy.into_temp_path()));
            }
        }
        // The copies are flushed all at once, and before the journal names any of them.
        crate::platform::flush_all(&Vec::from_iter(copies.iter().map(|(_, copy)| copy.to_path_buf())))?;
        for (ino, copy) in copies {
            self.adopt_copy(ino, copy)?;
        }
        Ok(())
    }

    /// Gives a node to all that still shows something of the package's archive, and then drops that archive from the
    /// tree. The package's tag keeps its key, so that a sync still knows what package it is.
    fn cut_from_archive(&self, top: Ino) -> Result<(), TreeError> {
        let mut tree = self.tree.write();
        let mut transaction = tree.begin();
        for attr in tree.dependents(top)? {
            let node = tree.pin(attr.ino, &mut transaction)?;
            if matches!(node.kind, Kind::MergedDir { .. }) {
                transaction.ops.push(JournalOp::Node(attr.ino, Node { kind: Kind::Folder, ..node }));
            }
        }
        let key = tree.instance(top).map(|instance| instance.slot.key);
        if let Some(inode) = tree.inode(top) {
            transaction.ops.push(JournalOp::Node(top, with_tag(&inode.node, Tag { key, ..tag_of(inode) })));
        }
        transaction.ops.push(JournalOp::Unplug(top));
        Ok(self.commit(&mut tree, transaction, Reserve::Keep)?)
    }
}
