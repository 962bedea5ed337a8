//! Chooses the roots that need no mount of their own.
//!
//! A mount costs threads and descriptors, and a machine allows only so many, while a workspace may have hundreds of
//! members. In an isolated layout a member's root holds only links and a folder of commands, so it can be a real
//! folder: a *link folder*. If only the archives name the commands, their folder is a package that has to be fetched.
//! That package is then served inside the mount of the top root, and the real folder has a link to it.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::layout::SERVED_BINS;
use super::{Place, Plan, RelPath};

/// A link folder's folder of commands, which the mount of the top root serves.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct ServedBins {
    /// The path at which the plan places the commands. On disk it is a link to `served`.
    real: RelPath,
    /// The path in that mount at which the commands appear.
    pub(crate) served: RelPath,
}

impl ServedBins {
    /// Chooses where, below `top`, to serve the commands that the plan places at `real` in `root`. Both paths are
    /// equally many folders deep. A launcher climbs to the project's root to reach its package, so the same text works
    /// in both places. Returns `None` if `root` is directly in the project's folder, or the path would not be valid.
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
        // Every root starts as a candidate, and drops out once it is found to hold a package or a note.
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

    /// Each link folder whose commands are served: its root, the place of its commands, and the path that serves them.
    pub(crate) fn served_bins(&self) -> impl Iterator<Item = (&RelPath, &Place, &RelPath)> {
        self.link_folders.iter().filter_map(|(root, bins)| {
            let bins = bins.as_ref()?;
            Some((root, self.place(bins.real.as_str())?, &bins.served))
        })
    }
}
