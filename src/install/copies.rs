//! An eager install's private copies.
//!
//! The install's other files are hardlinks into the store, so a package that scripts or people write to must be a copy.
//! Installs neither check nor mend a copy. They replace it when the plan has another package there, and first set it
//! aside if it has been edited.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;

use super::ecosystems::{self, top_package};
use super::installer::Installer;
use super::state;
use super::state::ledger::{self, Ledger, PrivateCopy};
use crate::basics::digest::Blake3;
use crate::basics::disk;
use crate::basics::home::ProjectDir;
use crate::eager::Eager;
use crate::eager::skeleton::{Skeleton, is_ours};
use crate::error::Result;
use crate::fs::protocol::Exported;
use crate::plan::outline::Outline;
use crate::plan::{Place, RelPath};
use crate::platform;
use crate::tree::Time;

/// Top-level packages, each with its *signature*: a hash of what it is a copy of, and of the patches for that.
pub(super) type Signatures = BTreeMap<RelPath, Blake3>;

/// The copies that an install is to have.
#[derive(Default)]
pub(super) struct Chosen {
    pub(super) copies: Signatures,
    /// Some of the last install's copies were outdated.
    pub(super) has_removed_any: bool,
}

/// Copies that have been written, and the ledger that has them.
pub(super) struct NewCopies {
    paths: Vec<RelPath>,
    ledger: Ledger,
}

impl NewCopies {
    /// Flushes the copies, and saves the ledger. A file that a power cut had emptied would pass for an edit, and stay.
    pub(super) fn record(&self, project: &ProjectDir) -> Result<()> {
        for path in &self.paths {
            platform::flush_tree(&project.root().join(path.as_str()))?;
        }
        self.ledger.save(project)
    }
}

/// Ledgers hold this hash, so it must not change.
fn signature(outline: &Outline<'_>, patches: &BTreeMap<String, Blake3>) -> Blake3 {
    let mut all_patches = None;
    for &patch in outline.places().iter().filter_map(|place| patches.get(place.path.as_str())) {
        all_patches = Some(Blake3::of(&[all_patches.unwrap_or(patch).0, patch.0].concat()));
    }
    Blake3::of(&[outline.signature().0, all_patches.map_or([0; 32], |hash| hash.0)].concat())
}

/// The signature that a copy would have, for each of the plan's top-level packages that `is_wanted`.
fn signatures(installer: &Installer<'_>, is_wanted: impl Fn(&RelPath) -> bool) -> Result<Signatures> {
    let patches = installer.checkout.patches().unwrap_or_default();
    let outlines = installer.plan.outlines()?;
    let tops = outlines.values().flat_map(Outline::top_places).filter(|(place, _)| is_wanted(&place.path));
    Ok(tops.map(|(place, outline)| (place.path.clone(), signature(outline, &patches))).collect())
}

/// Enters in the ledger what has been written out from under a mount.
pub(super) fn record_exported(installer: &Installer<'_>, exported: BTreeMap<PathBuf, Exported>) -> Result<()> {
    let Installer { project, plan, .. } = installer;
    // Tools' dot-names need no record, since no install touches them. Nor does what lies beside merged packages.
    let needs_a_record = |path: &RelPath| {
        let layout = ecosystems::layout_of(path.as_str());
        let may_be_touched = if layout.is_merged { plan.has(path.as_str()) } else { is_ours(layout, path.file_name()) };
        may_be_touched && plan.root_of(path.as_str()).is_some()
    };
    let parse = |(path, exported): (PathBuf, _)| Some((path.to_str()?.parse().ok().filter(needs_a_record)?, exported));
    let exported: BTreeMap<RelPath, Exported> = exported.into_iter().filter_map(parse).collect();
    let signatures = signatures(installer, |path| exported.contains_key(path))?;
    let keys = plan.keys();
    let mut ledger = Ledger::load(project);
    for (path, Exported { is_edited, is_folder, build }) in exported {
        let is_an_edited_file = is_edited && plan.place(path.as_str()).is_some_and(Place::is_file);
        let signature = match signatures.get(&path) {
            Some(&signature) if is_folder || is_an_edited_file => signature,
            _ => {
                ledger.added.insert(path);
                continue;
            }
        };
        // No folder has the fingerprint 0, so an edited package goes on counting as edited.
        let baseline =
            if is_edited { Blake3([0; 32]) } else { ledger::fingerprint(&project.root().join(path.as_str())) };
        let key = keys.get(path.as_str()).copied();
        ledger.copies.insert(path, PrivateCopy { signature, key, baseline, build, carried_at: Some(Time::now()) });
    }
    ledger.save(project)
}

/// Chooses the copies, removes those that are outdated, and tells the plan what to leave alone.
pub(super) fn choose(installer: &mut Installer<'_>) -> Result<Chosen> {
    let Installer { project, options, checkout, .. } = *installer;
    let needed = checkout.private_packages(project);
    let undone = Vec::from_iter(options.undo.paths.iter().map(|path| top_package(path)));
    if options.undo.is_for_good {
        for top in &undone {
            disk::remove(&project.root().join(top))?;
        }
    }
    let mut ledger = Ledger::load(project);
    if needed.is_empty() && ledger.copies.is_empty() && ledger.added.is_empty() {
        return Ok(Chosen::default());
    }
    let last = state::load_spec(project).map(|spec| spec.plan);
    ledger.forget_lost_copies(project, ledger::manager_finished_at(project, last.as_deref()));
    let mut copies = signatures(installer, |path| needed.contains(path) || ledger.copies.contains_key(path))?;

    let count_before = ledger.copies.len();
    let may_stay = |path: &RelPath, copy: &PrivateCopy| {
        let is_edited = || copy.is_edited(&project.root().join(path.as_str()));
        // A failed script gets a fresh copy, unless someone has been at work on this one.
        let is_usable = || !copy.build.is_running && (!copy.build.is_broken || is_edited());
        let is_needed = || needed.contains(path) || copy.carried_at.is_some() || is_edited();
        copies.get(path) == Some(&copy.signature) && !undone.contains(&path.as_str()) && is_usable() && is_needed()
    };
    super::user_work::retire_copies(project, &mut ledger, may_stay)?;
    copies.retain(|path, _| needed.contains(path) || ledger.copies.contains_key(path));
    super::user_work::make_way(project, &mut ledger, |path| installer.plan.has(path))?;
    Arc::make_mut(&mut installer.plan).unplugged = copies.keys().chain(&ledger.added).cloned().collect();
    Ok(Chosen { copies, has_removed_any: ledger.copies.len() < count_before })
}

/// Writes those of the copies that the ledger lacks. Returns `None` if there are none.
pub(super) fn write_missing(
    installer: &Installer<'_>,
    eager: &Arc<Eager>,
    copies: &Signatures,
) -> Result<Option<NewCopies>> {
    let Installer { context, project, plan, .. } = installer;
    let mut ledger = Ledger::load(project);
    let paths = Vec::from_iter(copies.keys().filter(|path| !ledger.copies.contains_key(*path)).cloned());
    if paths.is_empty() {
        return Ok(None);
    }
    let diff = Skeleton::new(plan, ecosystems::layout_of)?.diff(project.root())?;
    installer.work_among(diff.obstacles())?.set_aside(project)?;
    diff.make_folders(project.root())?;
    let work = installer.work_among(paths.iter().map(RelPath::as_str))?;
    let staged = context.runtime()?.block_on(eager.copy(&paths))?;
    work.set_aside(project)?;
    staged.put_in_place()?;

    let keys = plan.keys();
    for path in &paths {
        tracing::debug!("copied {path}");
        let copy = PrivateCopy {
            signature: copies[path],
            key: keys.get(path.as_str()).copied(),
            baseline: ledger::fingerprint(&project.root().join(path.as_str())),
            build: Default::default(),
            carried_at: None,
        };
        ledger.copies.insert(path.clone(), copy);
    }
    // No script of the project's writes to a merged root.
    ledger.is_unfinished |= paths.iter().any(|path| !ecosystems::layout_of(path.as_str()).is_merged);
    Ok(Some(NewCopies { paths, ledger }))
}
