//! Refuses a lock that its `package.json` files have moved on from, as `npm ci` does.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use nodejs_semver::Range;
use serde_json::Value;

use super::lockfile::{Entry, read_json};
use super::{Lockfile, MANIFEST, Manifest, RELOCK, graph};
use crate::basics::text;
use crate::error::{Code, Error, Result};

fn lacking(manifest: &Path, what: String) -> Error {
    let message = format!("{} asks for {what}, and the lock does not have that", manifest.display());
    Error::new(Code::NpmOutOfSync, message).hint(RELOCK)
}

fn satisfies(entry: &Entry, range: &Range) -> bool {
    entry.version.as_ref().and_then(|version| version.parse().ok()).is_some_and(|version| range.satisfies(&version))
}

/// Where a name is in several sections, npm goes by the last of these.
fn declared(entry: &Entry) -> BTreeMap<&String, &String> {
    [&entry.dependencies, &entry.optional_dependencies, &entry.dev_dependencies].into_iter().flatten().collect()
}

impl Lockfile {
    pub(crate) fn check_manifests(&self, root: &Path, top: &Manifest) -> Result<()> {
        for (folder, locked) in
            self.packages.iter().filter(|(folder, entry)| graph::is_source(folder) && !entry.extraneous)
        {
            let path = root.join(folder).join(MANIFEST);
            let Some(manifest) = read_json::<Entry>(&path, text::MAX_MANIFEST, "correct the file")? else { continue };
            let locked = declared(locked);
            // A range that was only reworded, or a dependency that was removed, does no harm.
            let is_met = |name: &String, spec: &String| {
                let Some(found) = graph::resolve(&self.packages, folder, name) else { return false };
                // Version 1 does not record what was asked for, so a tag or a URL cannot be compared.
                spec.parse().map_or(self.is_legacy, |range| satisfies(&self.packages[found], &range))
            };
            let mut changed = declared(&manifest).into_iter().filter(|(name, spec)| locked.get(name) != Some(spec));
            if let Some((name, spec)) = changed.find(|(name, spec)| !is_met(name, spec)) {
                return Err(lacking(&path, format!("`{name}` {spec}")));
            }
        }
        let member = top.workspaces(root).into_iter().find(|folder| !self.is_legacy && !self.covers(folder));
        let member = member.map(|folder| format!("the workspace {folder}"));
        member.or_else(|| self.unmet_override(top)).map_or(Ok(()), |what| Err(lacking(&root.join(MANIFEST), what)))
    }

    /// Only an override of a bare name, with no exception anywhere, is sure to apply to every copy.
    fn unmet_override(&self, top: &Manifest) -> Option<String> {
        let overrides = top.0["overrides"].as_object()?;
        let (mut excepted, mut stack) = (BTreeSet::new(), Vec::from_iter(overrides.iter().map(|pair| (pair, false))));
        while let Some(((key, value), is_nested)) = stack.pop() {
            let (name, versions) = super::origin::split_spec(key);
            excepted.extend((is_nested || !versions.is_empty()).then_some(name));
            stack.extend(value.as_object().into_iter().flatten().map(|pair| (pair, true)));
        }
        self.packages.iter().filter(|(_, entry)| !entry.link && !entry.in_bundle && !entry.extraneous).find_map(
            |(folder, entry)| {
                let name = graph::split(folder)?.1;
                let spec = overrides
                    .get(name)
                    .and_then(Value::as_str)
                    .filter(|_| !excepted.contains(name) && entry.version.is_some())?;
                (!satisfies(entry, &spec.parse().ok()?)).then(|| format!("`{name}` {spec} in `overrides`"))
            },
        )
    }
}

impl Manifest {
    /// The folders that `workspaces` names. Patterns with `**` are left to npm.
    pub(crate) fn workspaces(&self, root: &Path) -> BTreeSet<String> {
        let list = self.0["workspaces"].as_array().or(self.0["workspaces"]["packages"].as_array());
        let matcher = |pattern: &str| Some(globset::Glob::new(pattern).ok()?.compile_matcher());
        let patterns = list.into_iter().flatten().filter_map(Value::as_str).map(|it| it.trim_end_matches('/'));
        let (negated, plain): (Vec<_>, Vec<_>) = patterns.partition(|pattern| pattern.starts_with('!'));
        let refused: Vec<_> = negated.iter().filter_map(|it| matcher(it[1..].trim_start_matches("./"))).collect();
        let below = |folders: Vec<String>, part: &str| {
            let matcher = matcher(part);
            let children = |folder: &String| {
                let entries = std::fs::read_dir(root.join(folder)).into_iter().flatten().flatten();
                let names = entries.filter_map(|entry| entry.file_name().into_string().ok());
                let names = names.filter(|name| !name.starts_with('.') && name != "node_modules");
                Vec::from_iter(
                    names
                        .filter(|name| matcher.as_ref().is_some_and(|it| it.is_match(name)))
                        .map(|name| format!("{folder}{name}/")),
                )
            };
            folders.iter().flat_map(children).collect()
        };
        let expand = |pattern: &&str| pattern.split('/').filter(|part| *part != ".").fold(vec![String::new()], below);
        let folders = plain.iter().filter(|pattern| !pattern.contains("**")).flat_map(expand);
        let folders = folders.map(|folder| folder.trim_end_matches('/').to_owned());
        folders
            .filter(|it| root.join(it).join(MANIFEST).is_file() && !refused.iter().any(|no| no.is_match(it)))
            .collect()
    }
}
