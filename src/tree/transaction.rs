//! Operations that are being put together, to be applied all at once or not at all.

use std::io;

use super::ino::{Ino, LAST_SERIAL};
use super::name::Name;
use super::node::{JournalOp, Kind, Node, Source, Tag, Time};
use crate::basics::digest::Key;
use crate::plan::outline::{Item, Outline};

pub(crate) struct Transaction {
    pub(super) next_serial: u64,
    pub(crate) ops: Vec<JournalOp>,
}

/// The package that a folder of the plan lies in, and its path there.
pub(crate) type Inside = Option<(Ino, String)>;

impl Transaction {
    /// Adds a node that has no name yet.
    pub(crate) fn add(&mut self, node: Node) -> io::Result<Ino> {
        if self.next_serial > LAST_SERIAL {
            return Err(io::ErrorKind::StorageFull.into());
        }
        let ino = Ino::first_of(self.next_serial);
        self.next_serial += 1;
        self.ops.push(JournalOp::Node(ino, node));
        Ok(ino)
    }

    /// Adds what the plan has at one name, without what is below it.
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
        self.ops.extend(Source::of(outline).map(|source| JournalOp::Source(ino, source)));
        Ok(ino)
    }

    /// Adds it with all that is below it.
    pub(super) fn add_outline(&mut self, outline: &Outline<'_>, inside: &Inside) -> io::Result<Ino> {
        let ino = self.add_planned(outline, inside, None)?;
        for (name, child) in &outline.children {
            let child = self.add_outline(child, &descend(outline, ino, inside, name))?;
            self.ops.push(JournalOp::Link(ino, Name::new(name), child));
        }
        Ok(ino)
    }
}

/// Where the child `name` of the folder `ino`, which shows `outline`, lies.
pub(crate) fn descend(outline: &Outline<'_>, ino: Ino, inside: &Inside, name: &str) -> Inside {
    match outline.item {
        Item::Place(..) => Some((ino, name.into())),
        _ => inside.as_ref().map(|(top, path)| (*top, format!("{path}/{name}"))),
    }
}

/// The same on every machine, and another whenever what it shows is.
pub(crate) fn planned_time(outline: &Outline<'_>) -> Time {
    match outline.item {
        Item::Place(_, package) => package.digest.key().mtime().into(),
        _ => Key(outline.signature().0).mtime().into(),
    }
}
