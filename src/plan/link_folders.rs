//! The roots that need no mount of their own.
//!
//! A mount costs threads, descriptors and one of the few that a machine allows, and a workspace may have
//! hundreds of members. In an isolated layout a member's root holds only links and a folder of commands, so it can be a
//! real folder: a *link folder*. If only the archives name the commands, their folder is a package that has
//! to be fetched. It is then served inside the top's mount, and the real folder has a link to it.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::layout::SERVED_BINS;
use super::{Place, Plan, RelPath};

/// A link folder's commands, which the top's mount serves.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct ServedBins {
    /// The path at which the plan places the commands. On disk it is a link to `served`.
    real: RelPath,
    pub(crate) served: RelPath,
}

impl ServedBins {
    /// The served path is as many folders deep as the real one. A launcher reaches its package by way of the
    /// project's root, and so has the same text in both places.
    fn new(top: &str, root: &str, real: &RelPath) -> Option<Self> {
        let (member, _) = root.rsplit_once('/')?;
        let served = format!("{top}/{SERVED_BINS}/{member}{}", real.file_name()).parse().ok()?;
        Some(Self { real: real.clone(), served })
    }
}

impl Plan {
    /// Makes a link folder of each root but `top` that can be one. Call it once every package is placed.
    pub(crate) fn choose_link_folders(&mut self, top: &str) {
        if !self.roots.contains(top) {
            return;
        }
        let mut chosen = BTreeMap::from_iter(self.roots.iter().map(|root| (root.clone(), None)));
        chosen.remove(top);
        for place in &self.places {
            let Some(root) = self.root_of(place.path.as_str()).filter(|root| *root != top) else { continue };
            let is_at_the_top = place.path.below(root) == Some(place.path.file_name());
            if self.package(place.package).is_commands()
                && is_at_the_top
                && let Some(bins) = ServedBins::new(top, root, &place.path)
                && let Some(entry) = chosen.get_mut(root)
            {
                *entry = Some(bins);
            } else {
                chosen.remove(root);
            }
        }
        for note in &self.notes {
            chosen.remove(self.root_of(note.path.as_str()).unwrap_or_default());
        }
        self.link_folders = chosen;
    }

    /// Each link folder whose commands are served, with their place and the path at which they are served.
    pub(crate) fn served_bins(&self) -> impl Iterator<Item = (&RelPath, &Place, &RelPath)> {
        self.link_folders.iter().filter_map(|(root, bins)| {
            let bins = bins.as_ref()?;
            Some((root, self.place(bins.real.as_str())?, &bins.served))
        })
    }
}
