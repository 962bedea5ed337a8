//! Gives a package bytes of its own for every file, so that it needs the store no more.

use std::collections::BTreeSet;

use super::Layer;
use super::packages::{tag, tagged};
use crate::basics::disk;
use crate::error::Result;
use crate::tree::{Ino, Kind, Node, Refusal, Step, Tag, Type};

impl Layer {
    /// It fetches, and so may wait.
    pub(crate) fn unplug(&self, paths: &BTreeSet<String>) -> Result<()> {
        let tree = self.tree.read();
        let plugged = self.all(&tree).into_iter().filter(|it| paths.contains(&it.path) && tree.shown(it.ino).is_some());
        let tops: Vec<_> = plugged.map(|found| (found.ino, self.is_edited(&tree, found.ino, found.held))).collect();
        drop(tree);
        tops.into_iter().try_for_each(|(top, is_edited)| self.patiently(|| self.unplug_one(top, is_edited)))
    }

    fn unplug_one(&self, top: Ino, is_edited: bool) -> Result<(), Refusal> {
        let files = self.tree.read().dependents(top)?.into_iter().filter(|attr| attr.kind == Type::File);
        let mut copies = Vec::new();
        for attr in files {
            if let Some(copy) = self.copy_aside(attr.ino, u64::MAX)? {
                copies.push((attr.ino, copy.into_temp_path()));
            }
        }
        // All are flushed at once, and before the journal names any of them.
        disk::flush_all(&Vec::from_iter(copies.iter().map(|(_, copy)| copy.to_path_buf())))?;
        for (ino, copy) in copies {
            self.adopt_copy(ino, copy)?;
        }
        let mut tree = self.tree.write();
        let mut draft = tree.draft();
        for attr in tree.dependents(top)? {
            let node = tree.pin(attr.ino, &mut draft)?;
            let is_nest = matches!(node.kind, Kind::Nest { .. });
            draft.steps.extend(is_nest.then(|| Step::Node(attr.ino, Node { kind: Kind::Folder, ..node })));
        }
        let key = tree.shown(top).map(|shown| shown.slot.key);
        draft.steps.extend(tree.held(top).map(|held| Step::Node(top, tagged(&held.node, Tag { key, ..tag(held) }))));
        draft.steps.push(Step::Unplug(top));
        self.commit(&mut tree, draft, false)?;
        drop(tree);
        self.retag(|tree, found, tag| {
            if found.ino == top && !is_edited {
                tag.baseline = self.fingerprint(tree, top);
            }
        })?;
        Ok(self.disk.flush()?)
    }
}
