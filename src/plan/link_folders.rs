//! The roots that need no mount of their own.
//!
//! A mount costs threads, descriptors and one of the few that a machine allows, and a workspace may have
//! hundreds of members. In an isolated layout a member's root holds only links and a `.bin`, so it can be a
//! real folder: a *link folder*. If only the archives name the commands, that `.bin` is a package that has
//! to be fetched. It is then served inside the top's mount, and the real folder has a link to it.

use std::collections::BTreeMap;

use super::outline::{Item, Outline};
use super::path::link_text;
use super::{Place, Plan, RelPath};
use crate::error::Result;

/// The folder of the top's mount in which members' commands are served.
pub(crate) const SERVED_BINS: &str = ".mochi-bins";
const BIN: &str = ".bin";

impl Plan {
    /// Makes a link folder of each root but `top` that can be one. To be called once all is placed.
    pub(crate) fn choose_link_folders(&mut self, top: &str) {
        if !self.roots.contains(top) {
            return;
        }
        let mut chosen = BTreeMap::from_iter(self.roots.iter().map(|root| (root.clone(), None)));
        chosen.remove(top);
        for place in &self.places {
            let Some(root) = self.root_of(place.path.as_str()).filter(|root| *root != top) else { continue };
            let is_bin = self.package(place.package).is_commands() && place.path.below(root) == Some(BIN);
            match (chosen.get_mut(root), served_path(top, root).filter(|_| is_bin)) {
                (Some(served), Some(path)) => *served = Some(path),
                _ => drop(chosen.remove(root)),
            }
        }
        for note in &self.notes {
            chosen.remove(self.root_of(note.path.as_str()).unwrap_or_default());
        }
        self.link_folders = chosen;
    }

    /// Each link folder whose `.bin` is served, with that `.bin` and the path that it is served at.
    pub(crate) fn served_bins(&self) -> impl Iterator<Item = (&RelPath, &Place, &RelPath)> {
        self.link_folders
            .iter()
            .filter_map(|(root, served)| Some((root, self.place(&format!("{root}/{BIN}"))?, served.as_ref()?)))
    }

    /// What each link folder holds while the plan is mounted.
    pub(crate) fn link_folder_outlines(&self) -> Result<BTreeMap<&str, Outline<'_>>> {
        if self.link_folders.is_empty() {
            return Ok(BTreeMap::new());
        }
        let mut tops = self.outlines_of(|root| self.link_folders.contains_key(root))?;
        for (root, place, served) in self.served_bins() {
            if let Some(bin) = tops.get_mut(root.as_str()).and_then(|top| top.children.get_mut(BIN)) {
                bin.item = Item::Link(link_text(place.path.as_str(), served.as_str()));
            }
        }
        Ok(tops)
    }
}

/// It is as many folders deep as the real `.bin`. A command goes by way of the project's root to its
/// package, and so has the same text in both places.
fn served_path(top: &str, root: &str) -> Option<RelPath> {
    let (member, _) = root.rsplit_once('/')?;
    format!("{top}/{SERVED_BINS}/{member}{BIN}").parse().ok()
}
