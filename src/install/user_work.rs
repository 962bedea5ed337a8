//! Keeps people's work in a real folder from being lost, where an install is about to replace or remove it.
//!
//! Such work is *set aside*: moved into the folder `.mochi-edited` of its root, with a warning that says so.

use std::path::{Path, PathBuf};

use super::state::ledger::{Ledger, PrivateCopy, is_real_copy, is_real_folder};
use super::{Context, ecosystems, state};
use crate::basics::disk;
use crate::basics::home::ProjectDir;
use crate::ecosystem::{Ecosystem, Evidence, Plans, Provenance};
use crate::error::Result;
use crate::fetch::Settings;
use crate::fs::protocol::{SET_ASIDE, aside_name, hand_made_warning, set_aside_warning};
use crate::plan::layout::Layout;
use crate::plan::path::spelling;
use crate::plan::{Plan, RelPath};

/// Each ecosystem's [`Evidence`] of who has written what in its roots.
pub(super) struct Judges<'a> {
    /// The plan of mochi's last install here.
    pub(super) last: Option<std::sync::Arc<Plan>>,
    each: Vec<(&'static Layout, Box<dyn Evidence + 'a>)>,
}

impl<'a> Judges<'a> {
    /// Call it before `next` is saved, which replaces the last plan.
    pub(super) fn gather(
        context: &'a Context,
        project: &'a ProjectDir,
        next: &'a Plan,
        settings: &'a Settings,
    ) -> Self {
        let last = state::load_spec(project).map(|spec| spec.plan);
        Self::of(ecosystems::ALL.iter().copied(), context, project, Plans { last, next, settings })
    }

    /// Gathers only what judges the merged roots, which needs neither the last plan nor a download.
    pub(super) fn of_merged_roots(context: &'a Context, project: &'a ProjectDir, next: &'a Plan) -> Self {
        let merged = ecosystems::writable().filter(|ecosystem| ecosystem.layout().is_merged);
        Self::of(merged, context, project, Plans { last: None, next, settings: &context.settings })
    }

    fn of(
        ecosystems: impl Iterator<Item = &'static dyn Ecosystem>,
        context: &'a Context,
        project: &'a ProjectDir,
        plans: Plans<'a>,
    ) -> Self {
        let gather = |ecosystem: &dyn Ecosystem| {
            Some((ecosystem.layout(), ecosystem.evidence(context, project, plans.clone())?))
        };
        Self { each: ecosystems.filter_map(gather).collect(), last: plans.last }
    }

    /// Says where the things at these paths came from. What no ecosystem can vouch for counts as made by hand.
    pub(super) fn judge(&self, paths: impl IntoIterator<Item = PathBuf>) -> Result<Vec<(PathBuf, Provenance)>> {
        let mut paths = Vec::from_iter(paths);
        let mut judged = Vec::new();
        for (layout, evidence) in &self.each {
            let is_its = |path: &mut PathBuf| ecosystems::layout_of(&spelling(path)).root == layout.root;
            judged.extend(evidence.judge(paths.extract_if(.., is_its).collect())?);
        }
        judged.extend(paths.into_iter().map(|path| (path, Provenance::HandMade)));
        Ok(judged)
    }
}

/// The things that have been found to hold work, and are still in their places.
#[derive(Default)]
pub(super) struct UserWork(pub(super) Vec<(PathBuf, Provenance)>);

impl UserWork {
    /// Finds the work at these paths from the project's root. `.mochi/deps` is no place for work, and is left out.
    pub(super) fn among<'a>(
        paths: impl IntoIterator<Item = PathBuf>,
        judges: impl FnOnce() -> Judges<'a>,
    ) -> Result<Self> {
        let paths = Vec::from_iter(paths.into_iter().filter(|path| !path.starts_with(ProjectDir::DEPS)));
        if paths.is_empty() {
            return Ok(Self::default());
        }
        let mut judged = judges().judge(paths)?;
        judged.retain(|(path, provenance)| provenance.has_work() && !ecosystems::is_writable_root(path));
        Ok(Self(judged))
    }

    /// Finds the work in roots that an eager install has written, and that are about to be emptied.
    pub(super) fn in_vacated<'a>(roots: &[&RelPath], judges: impl FnOnce() -> Judges<'a>) -> Result<Self> {
        let Self(mut work) = Self::among(roots.iter().map(|root| root.as_str().into()), judges)?;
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

/// Moves a path into its root's folder for what is set aside. Returns its new path from the project's root.
fn move_aside(project: &ProjectDir, path: &Path) -> Result<String> {
    let text = spelling(path);
    let layout = ecosystems::layout_of(&text);
    let root = layout.split_at_root(&text).map_or(layout.root, |(root, _)| root);
    let place_of = |name: &str| format!("{root}/{SET_ASIDE}/{name}");
    let is_taken = |name: &str| std::fs::symlink_metadata(project.root().join(place_of(name))).is_ok();
    let place = place_of(&aside_name(layout, &text, is_taken));
    crate::platform::move_into_place(&project.root().join(path), &project.root().join(&place))?;
    Ok(place)
}

fn set_edited_aside(project: &ProjectDir, path: &RelPath) -> Result<()> {
    let place = move_aside(project, Path::new(path.as_str()))?;
    tracing::warn!("{}", set_aside_warning(path.as_str(), &place));
    Ok(())
}

/// Removes the private copies that may not stay, and saves the ledger. A copy that was edited is set aside instead.
pub(super) fn retire_copies(
    project: &ProjectDir,
    ledger: &mut Ledger,
    may_stay: impl Fn(&RelPath, &PrivateCopy) -> bool,
) -> Result<()> {
    let retired = Vec::from_iter(ledger.copies.extract_if(.., |path, copy| !may_stay(path, copy)));
    for (path, copy) in retired.iter().filter(|(path, _)| is_real_copy(project, path.as_str())) {
        let folder = project.root().join(path.as_str());
        if copy.is_edited(&folder) {
            set_edited_aside(project, path)?;
        } else {
            disk::remove(&folder)?;
        }
    }
    ledger.save(project)
}

/// Sets aside what someone has added at a path that `is_wanted` for something else, and saves the ledger.
pub(super) fn make_way(project: &ProjectDir, ledger: &mut Ledger, is_wanted: impl Fn(&str) -> bool) -> Result<()> {
    ledger.added.retain(|path| {
        let is_inside = path.as_str().rsplit_once('/').is_some_and(|(above, _)| is_real_folder(project, above));
        is_inside && std::fs::symlink_metadata(project.root().join(path.as_str())).is_ok()
    });
    for path in ledger.added.extract_if(.., |path| is_wanted(path.as_str())) {
        set_edited_aside(project, &path)?;
    }
    ledger.save(project)
}
