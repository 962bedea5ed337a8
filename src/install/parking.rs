//! Keeps mochi's install out of the way while the project's own tool makes its own, so that a failure
//! of the tool leaves the old one as it was.
//!
//! The folders wait in the project's root and not in `.mochi`, which people delete without a thought.

use std::path::{Path, PathBuf};

use super::{Context, State, ecosystems, mount, teardown};
use crate::basics::disk;
use crate::basics::home::ProjectDir;
use crate::error::Result;
use crate::fs::protocol::{EDITS, SET_ASIDE};
use crate::platform::move_into_place;

const OURS: &str = ".mochi-parked/ours";
const THEIRS: &str = ".mochi-parked/theirs";

pub(super) struct Parking<'a> {
    project: &'a ProjectDir,
    /// From the project's root.
    paths: Vec<PathBuf>,
}

impl<'a> Parking<'a> {
    /// The parking for the roots of the last install. If there was none, only what has been set aside needs shelter.
    pub(super) fn of(project: &'a ProjectDir) -> Self {
        let roots = State::load(project).map(|state| state.roots).unwrap_or_default();
        let mut paths = Vec::from_iter(roots.iter().map(|root| PathBuf::from(root.as_str())));
        if paths.is_empty() {
            for layout in ecosystems::writable_layouts() {
                paths.extend([SET_ASIDE, EDITS].map(|name| Path::new(layout.root).join(name)));
            }
        }
        Self { project, paths }
    }

    /// Whether a command was killed while the tool ran.
    pub(super) fn is_left_over(project: &ProjectDir) -> bool {
        project.root().join(OURS).exists()
    }

    /// Moves each path that is below `from` to the same below `to`, in the place of what is there.
    fn shift(&self, from: &str, to: &str) -> Result<()> {
        for path in &self.paths {
            let [from, to] = [from, to].map(|folder| self.project.root().join(folder).join(path));
            if from.exists() {
                disk::remove(&to)?;
                move_into_place(&from, &to)?;
            }
        }
        Ok(())
    }

    fn tidy(&self) -> Result<()> {
        disk::remove(&self.project.root().join(THEIRS))?;
        // A folder that still has anything in it stays.
        for path in &self.paths {
            let parked = self.project.root().join(OURS).join(path);
            for folder in parked.ancestors().take_while(|folder| *folder != self.project.root()) {
                let _ = std::fs::remove_dir(folder);
            }
        }
        Ok(())
    }

    pub(super) fn park(&self) -> Result<()> {
        mount::stop(self.project, true)?;
        self.shift("", OURS)
    }

    /// Puts the parked folders back, in the place of whatever the tool has made.
    pub(super) fn restore(&self) -> Result<()> {
        self.shift(OURS, "")?;
        self.tidy()
    }

    /// Takes the old install down, and moves what that leaves, such as edits and caches, into the tool's.
    pub(super) fn retire(&self, context: &Context) -> Result<()> {
        self.shift("", THEIRS)?;
        self.shift(OURS, "")?;
        teardown::take_down(context, self.project)?;
        for path in &self.paths {
            let [ours, theirs] = ["", THEIRS].map(|folder| self.project.root().join(folder).join(path));
            if theirs.exists() {
                merge(&theirs, &ours)?;
            }
        }
        self.tidy()
    }
}

/// Moves `from` to `to`. Folders of one name become one, and of two files that of `from` stays.
fn merge(from: &Path, to: &Path) -> std::io::Result<()> {
    if [from, to].iter().any(|path| path.is_symlink() || !path.is_dir()) {
        disk::remove(to)?;
        return move_into_place(from, to);
    }
    for entry in fs_err::read_dir(from)? {
        let entry = entry?;
        merge(&entry.path(), &to.join(entry.file_name()))?;
    }
    Ok(())
}
