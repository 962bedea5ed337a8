//! Applies a patch in git's format to a package's files.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::sync::Arc;

use diffy::Line;
use diffy::patch_set::{FileMode, FileOperation, ParseOptions, PatchKind, PatchSet};

use super::{Add, Failure, files, read};
use crate::error::Error;
use crate::plan::RelPath;
use crate::store::Contents;

/// The files that a patch touches, by path. A deleted file is `None`.
pub(super) type Changes = BTreeMap<String, Option<File>>;

#[derive(Clone, Default)]
pub(super) struct File {
    bytes: Vec<u8>,
    is_executable: bool,
}

/// Applies a patch to the package `base` in memory, and returns the files that it changes.
pub(super) fn changes(base: &Arc<Contents>, patch: &str) -> Result<Changes, Failure> {
    let mut changed = Changes::new();
    let patch = normalise(patch);
    let is_gits = patch.starts_with("diff --git ") || patch.contains("\ndiff --git ");
    let options = if is_gits { ParseOptions::gitdiff() } else { ParseOptions::unidiff() };
    for part in PatchSet::parse(&patch, options) {
        let part = part.map_err(|error| Error::other(error.to_string()))?;
        // Only the paths of a rename or a copy have no `a/` and `b/` in front.
        let prefixes = if part.operation().is_rename() || part.operation().is_copy() { 0 } else { 1 };
        let operation = part.operation().strip_prefix(prefixes);
        let (from, to) = match &operation {
            FileOperation::Create(path) => (None, Some(path)),
            FileOperation::Delete(path) => (Some(path), None),
            FileOperation::Modify { original: from, modified: to }
            | FileOperation::Rename { from, to }
            | FileOperation::Copy { from, to } => (Some(from), Some(to)),
        };
        let old = match from {
            Some(path) => current_file(base, &changed, path)?,
            None => Some(File::default()),
        };
        if let Some(from) = from
            && !operation.is_copy()
        {
            changed.insert(from.to_string(), None);
        }
        let Some(to) = to else { continue };
        let refuse = |why: &dyn std::fmt::Display| Error::other(format!("{to}: {why}"));
        to.parse::<RelPath>().map_err(|why| refuse(&why))?;
        let old = old.ok_or_else(|| refuse(&"there is no such file"))?;
        let bytes = match part.patch() {
            PatchKind::Text(hunks) if hunks.hunks().is_empty() => old.bytes,
            PatchKind::Text(hunks) => apply_hunks(&old.bytes, &hunks.to_string()).map_err(|why| refuse(&why))?,
            PatchKind::Binary(binary) => binary.apply(&old.bytes).map_err(|why| refuse(&why))?,
        };
        let is_executable = part.new_mode().map_or(old.is_executable, |mode| *mode == FileMode::Executable);
        changed.insert(to.to_string(), Some(File { bytes, is_executable }));
    }
    Ok(changed)
}

/// Rewrites a patch into the form that the parser takes.
fn normalise(patch: &str) -> String {
    // If even the first line ends in CRLF, git has converted the line ends of the whole patch.
    let is_converted = patch.split('\n').next().is_some_and(|line| line.ends_with('\r'));
    let patch = if is_converted { patch.replace("\r\n", "\n") } else { patch.into() };
    let mut patch = String::from_iter(patch.split_inclusive('\n').map(without_function));
    if !patch.ends_with('\n') {
        patch.push('\n');
    }
    patch
}

/// Returns the file at `path` as the earlier parts of the patch have left it, or `None` if there is no such file.
fn current_file(base: &Arc<Contents>, changed: &Changes, path: &str) -> Result<Option<File>, Failure> {
    if let Some(file) = changed.get(path) {
        return Ok(file.clone());
    }
    let Some(entry) = base.listing().find(path) else { return Ok(None) };
    let Some(info) = base.listing().file(entry) else { return Ok(None) };
    Ok(Some(File { bytes: read(base, entry, info.size)?, is_executable: info.executable }))
}

/// Adds the patched package's files to an archive: first the untouched files of `base`, then the changed ones.
pub(super) fn write(base: &Arc<Contents>, changed: &Changes, add: Add<'_>) -> Result<(), Failure> {
    for (entry, path) in files(base).filter(|(_, path)| !changed.contains_key(path)) {
        let is_executable = base.listing().file(entry).is_some_and(|info| info.executable);
        add(&path, &read(base, entry, u64::MAX)?, is_executable)?;
    }
    for (path, file) in changed {
        if let Some(file) = file {
            add(path, &file.bytes, file.is_executable)?;
        }
    }
    Ok(())
}

/// Removes the function name that git puts after a hunk's numbers, since `diffy` does not print that as it has read it.
/// Any other line stays as it is.
fn without_function(line: &str) -> Cow<'_, str> {
    let numbers = line.strip_prefix("@@ -").and_then(|rest| rest.split_once(" @@"));
    numbers.map_or(line.into(), |(numbers, _)| format!("@@ -{numbers} @@\n").into())
}

/// Applies hunks to a text file: exactly if they fit, and loosely if not. Editors and git change the ends of a patch's
/// lines, so those of the file do not have to match.
fn apply_hunks(old: &[u8], hunks: &str) -> Result<Vec<u8>, String> {
    let exact = diffy::Patch::from_bytes(hunks.as_bytes()).map_err(|error| error.to_string())?;
    let error = match diffy::apply_bytes(old, &exact) {
        Ok(new) => return Ok(new),
        Err(error) => error,
    };
    if let Ok(old) = std::str::from_utf8(old)
        && let Ok(patch) = diffy::Patch::from_str(hunks)
        && let Some(new) = apply_loosely(old, &patch)
    {
        return Ok(new.into_bytes());
    }
    Err(error.to_string())
}

/// Applies each hunk at the nearest place where its lines match but for the blanks at their ends, as a package manager
/// does. The lines that stay are the file's own. Returns `None` if a hunk fits nowhere.
fn apply_loosely(old: &str, patch: &diffy::Patch<'_, str>) -> Option<String> {
    let ending = if old.contains("\r\n") { "\r" } else { "" };
    let mut lines = Vec::from_iter(old.split('\n').map(Cow::Borrowed));
    for hunk in patch.hunks() {
        let wanted = Vec::from_iter(hunk.lines().iter().filter_map(|line| match line {
            Line::Context(text) | Line::Delete(text) => Some(text.trim_end()),
            Line::Insert(_) => None,
        }));
        let fits = |start: &usize| {
            lines[*start..].iter().map(|line| line.trim_end()).take(wanted.len()).eq(wanted.iter().copied())
        };
        let expected = hunk.new_range().start().saturating_sub(1);
        let mut at = (0..=lines.len()).filter(fits).min_by_key(|start| start.abs_diff(expected))?;
        for line in hunk.lines() {
            match line {
                Line::Context(_) => at += 1,
                Line::Delete(_) => {
                    lines.remove(at);
                }
                Line::Insert(text) => {
                    lines.insert(at, [text.trim_end_matches(['\r', '\n']), ending].concat().into());
                    at += 1;
                }
            }
        }
    }
    Some(lines.join("\n"))
}
