//! Puts operations together, so that they can be applied all at once or not at all.
//!
//! This is also where the items of a plan's outline become nodes.

use std::io;

use super::ino::{Ino, LAST_SERIAL};
use super::name::Name;
use super::node::{JournalOp, Kind, Node, Source, Tag, Time};
use crate::basics::digest::Key;
use crate::plan::outline::{Item, Outline};

/// Operations that have not been applied yet, and the serial number for the next node that they add.
pub(crate) struct Transaction {
    pub(super) next_serial: u64,
    pub(crate) ops: Vec<JournalOp>,
}

/// The top of the package that an item of the plan lies in, and the item's path there. `None` outside any package.
pub(crate) type Inside = Option<(Ino, String)>;

impl Transaction {
    /// Adds a node that has no name yet. Fails if the serial numbers are used up.
    pub(crate) fn add(&mut self, node: Node) -> io::Result<Ino> {
        if self.next_serial > LAST_SERIAL {
            return Err(io::ErrorKind::StorageFull.into());
        }
        let ino = Ino::first_of(self.next_serial);
        self.next_serial += 1;
        self.ops.push(JournalOp::Node(ino, node));
        Ok(ino)
    }

    /// Adds a node for the outline's own item, without its children.
    pub(crate) fn add_planned(
        &mut self,
        outline: &Outline<'_>,
        inside: &Inside,
        tag: Option<Box<Tag>>,
    ) -> io::Result<Ino> {
        let (kind, mode) = match (&outline.item, inside.clone()) {
            (Item::Folder, Some((top, path))) => (Kind::MergedDir { top, path }, 0o755),
            (Item::Place(place, _), _) if place.is_file() => {
                let is_bin = place.part.as_ref().is_some_and(|part| place.bins.contains(&part.path));
                (Kind::Packed, if is_bin { 0o755 } else { 0o644 })
            }
            (Item::Folder | Item::Place(..), _) => (Kind::Folder, 0o755),
            (Item::Link(text), _) => (Kind::Link(Name::new(text)), 0o777),
            (Item::Text(..), _) => (Kind::File, 0o644),
        };
        let ino = self.add(Node { is_planned: true, tag, ..Node::new(kind, mode, planned_time(outline)) })?;
        if let Some(source) = Source::of(outline) {
            self.ops.push(JournalOp::Source(ino, source));
        }
        Ok(ino)
    }

    /// Adds nodes for the outline's item and for all that is below it.
    pub(super) fn add_outline(&mut self, outline: &Outline<'_>, inside: &Inside) -> io::Result<Ino> {
        let ino = self.add_planned(outline, inside, None)?;
        for (name, child) in &outline.children {
            let child = self.add_outline(child, &descend(outline, ino, inside, name))?;
            self.ops.push(JournalOp::Link(ino, Name::new(name), child));
        }
        Ok(ino)
    }
}

/// Works out the [`Inside`] of the child `name` from that of its folder, which is `ino` and shows `outline`.
pub(crate) fn descend(outline: &Outline<'_>, ino: Ino, inside: &Inside, name: &str) -> Inside {
    match outline.item {
        Item::Place(..) => Some((ino, name.into())),
        _ => inside.as_ref().map(|(top, path)| (*top, format!("{path}/{name}"))),
    }
}

/// The mtime of a planned item. It comes from a hash of what the item shows, so it is the same on every machine and
/// changes with the content.
pub(crate) fn planned_time(outline: &Outline<'_>) -> Time {
    match outline.item {
        Item::Place(_, package) => package.digest.key().mtime().into(),
        _ => Key(outline.signature().0).mtime().into(),
    }
}
