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

/// Each file's bytes and whether it is executable, or `None` if it is deleted.
pub(super) type Changes = BTreeMap<String, Option<(Vec<u8>, bool)>>;

pub(super) fn changes(base: &Arc<Contents>, patch: &str) -> Result<Changes, Failure> {
    let mut changed = Changes::new();
    // Where even its first line ends so, git has converted all of it.
    let is_converted = patch.split('\n').next().is_some_and(|line| line.ends_with('\r'));
    let patch = if is_converted { patch.replace("\r\n", "\n") } else { patch.into() };
    let mut patch = String::from_iter(patch.split_inclusive('\n').map(without_function));
    if !patch.ends_with('\n') {
        patch.push('\n');
    }
    let patch = &patch;
    let is_gits = patch.starts_with("diff --git ") || patch.contains("\ndiff --git ");
    for part in PatchSet::parse(patch, if is_gits { ParseOptions::gitdiff() } else { ParseOptions::unidiff() }) {
        let part = part.map_err(|error| Error::other(error.to_string()))?;
        // Only these two have no `a/` and `b/`.
        let operation =
            part.operation().strip_prefix(usize::from(!part.operation().is_rename() && !part.operation().is_copy()));
        let (from, to) = match &operation {
            FileOperation::Create(path) => (None, Some(path)),
            FileOperation::Delete(path) => (Some(path), None),
            FileOperation::Modify { original: from, modified: to }
            | FileOperation::Rename { from, to }
            | FileOperation::Copy { from, to } => (Some(from), Some(to)),
        };
        let refuse =
            |why: &dyn std::fmt::Display| Error::other(format!("{}: {why}", to.or(from).map_or("", |path| path)));
        let current = |path: &str| match changed.get(path) {
            Some(file) => Ok(file.clone()),
            None => {
                let found = base.listing().find(path).and_then(|entry| Some((entry, base.listing().file(entry)?)));
                found
                    .map(|(entry, info)| Ok::<_, Failure>((read(base, entry, info.size)?, info.executable)))
                    .transpose()
            }
        };
        let old = from.map(|path| current(path)).transpose()?;
        changed.extend(from.filter(|_| !operation.is_copy()).map(|path| (path.to_string(), None)));
        let Some(to) = to else { continue };
        to.parse::<RelPath>().map_err(|why| refuse(&why))?;
        let (old, was_executable) =
            old.map(|old| old.ok_or_else(|| refuse(&"there is no such file"))).transpose()?.unwrap_or_default();
        let new = match part.patch() {
            PatchKind::Text(hunks) if hunks.hunks().is_empty() => old,
            PatchKind::Text(hunks) => text(&old, &hunks.to_string()).map_err(|why| refuse(&why))?,
            PatchKind::Binary(binary) => binary.apply(&old).map_err(|why| refuse(&why))?,
        };
        let is_executable = part.new_mode().map_or(was_executable, |mode| *mode == FileMode::Executable);
        changed.insert(to.to_string(), Some((new, is_executable)));
    }
    Ok(changed)
}

pub(super) fn write(base: &Arc<Contents>, changed: &Changes, add: Add<'_>) -> Result<(), Failure> {
    for (entry, path) in files(base).filter(|(_, path)| !changed.contains_key(path)) {
        add(&path, &read(base, entry, u64::MAX)?, base.listing().file(entry).is_some_and(|info| info.executable))?;
    }
    for (path, file) in changed {
        file.as_ref().map(|(bytes, is_executable)| add(path, bytes, *is_executable)).transpose()?;
    }
    Ok(())
}

/// Git names the function after a hunk's numbers, which the library does not print as it has read it.
fn without_function(line: &str) -> Cow<'_, str> {
    let numbers = line.strip_prefix("@@ -").and_then(|rest| rest.split_once(" @@"));
    numbers.map_or(line.into(), |(numbers, _)| format!("@@ -{numbers} @@\n").into())
}

/// Editors and git change the ends of a patch's lines, so those of the file do not have to match.
fn text(old: &[u8], hunks: &str) -> Result<Vec<u8>, String> {
    let exact = diffy::Patch::from_bytes(hunks.as_bytes()).map_err(|error| error.to_string())?;
    diffy::apply_bytes(old, &exact).or_else(|error| {
        let new = std::str::from_utf8(old).ok().zip(diffy::Patch::from_str(hunks).ok());
        new.and_then(|(old, patch)| apply_loosely(old, &patch)).map(String::into_bytes).ok_or(error.to_string())
    })
}

/// Compares lines without the blanks at their ends, as pnpm does. The lines that stay are the file's own.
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
                Line::Delete(_) => drop(lines.remove(at)),
                Line::Insert(text) => {
                    lines.insert(at, [text.trim_end_matches(['\r', '\n']), ending].concat().into());
                    at += 1;
                }
            }
        }
    }
    Some(lines.join("\n"))
}
