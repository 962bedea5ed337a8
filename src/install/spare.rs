//! Sets a person's work aside, where an eager install is about to replace or remove it.

use std::path::{Path, PathBuf};

use super::evidence::{Evidence, Provenance, spelling};
use crate::basics::home::ProjectDir;
use crate::error::Result;
use crate::fs::protocol::{SET_ASIDE, aside_name, hand_made_warning, set_aside_warning};
use crate::plan::RelPath;

/// What has been found to hold work, and is still in its place.
#[derive(Default)]
pub(super) struct UserWork(pub(super) Vec<(PathBuf, Provenance)>);

impl UserWork {
    /// `paths` are relative to the project's root. `.mochi/deps` is no place for work, and is left out.
    pub(super) fn among<'a>(
        paths: impl IntoIterator<Item = PathBuf>,
        evidence: impl FnOnce() -> Evidence<'a>,
    ) -> Result<Self> {
        let paths = Vec::from_iter(paths.into_iter().filter(|path| !path.starts_with(ProjectDir::DEPS)));
        if paths.is_empty() {
            return Ok(Self::default());
        }
        let mut provenances = evidence().judge(paths)?;
        provenances.retain(|(path, provenance)| provenance.has_work() && !path.ends_with("node_modules"));
        Ok(Self(provenances))
    }

    /// For each `node_modules` that an eager install has written, and that is about to be emptied.
    pub(super) fn in_vacated<'a>(roots: &[&RelPath], evidence: impl FnOnce() -> Evidence<'a>) -> Result<Self> {
        let Self(mut work) = Self::among(roots.iter().map(|root| root.as_str().into()), evidence)?;
        // Tools' dot-names stay where they are.
        let is_at_the_top = |path: &Path| roots.iter().any(|root| path.parent() == Some(Path::new(root.as_str())));
        work.retain(|(path, provenance)| !(matches!(provenance, Provenance::Tools) && is_at_the_top(path)));
        Ok(Self(work))
    }

    pub(super) fn set_aside(&self, project: &ProjectDir) -> Result<()> {
        for (path, provenance) in &self.0 {
            let place = move_aside(project, path)?;
            match provenance {
                Provenance::Packages(_) => tracing::warn!("{}", set_aside_warning(&spelling(path), &place)),
                _ => tracing::warn!("{}", hand_made_warning(&spelling(path), &place)),
            }
        }
        Ok(())
    }
}

/// Returns its new path from the project's root.
pub(super) fn move_aside(project: &ProjectDir, path: &Path) -> Result<String> {
    let text = spelling(path);
    let (holder, _) = text.split_once("node_modules/").unwrap_or_default();
    let place = |name: &str| format!("{holder}node_modules/{SET_ASIDE}/{name}");
    let place = place(&aside_name(crate::install::ecosystems::layout_of(&text), &text, |name| {
        std::fs::symlink_metadata(project.root().join(place(name))).is_ok()
    }));
    crate::platform::move_into_place(&project.root().join(path), &project.root().join(&place))?;
    Ok(place)
}
