//! The members that `workspaces` names, and those of them that a command is for.

use std::collections::BTreeSet;
use std::path::Path;

use globset::{GlobBuilder, GlobMatcher};
use serde_json::Value;

use super::claim::Claim;
use super::locks::Setup;
use super::{MANIFEST, Manifest, Npmrc};
use crate::error::{Error, Result};

/// Of the patterns that braces may make of one.
const MOST_PATTERNS: usize = 1024;

#[derive(Clone)]
pub(crate) struct Member {
    pub(crate) name: String,
    /// Relative to the root.
    pub(crate) folder: String,
}

fn matcher(pattern: &str) -> Option<GlobMatcher> {
    Some(GlobBuilder::new(pattern).literal_separator(true).build().ok()?.compile_matcher())
}

/// `a/**` matches `a` itself to npm.
fn covers(pattern: &str, folder: &str) -> bool {
    let patterns = [Some(pattern), pattern.strip_suffix("/**")];
    patterns.into_iter().flatten().any(|pattern| matcher(pattern).is_some_and(|it| it.is_match(folder)))
}

/// `{a,b}` may have slashes in it, so it goes before a pattern is split at those.
fn without_braces(pattern: String) -> Vec<String> {
    let (mut plain, mut stack) = (Vec::new(), vec![pattern]);
    while let Some(pattern) = stack.pop().filter(|_| plain.len() < MOST_PATTERNS) {
        match pattern.split_once('}').and_then(|(before, after)| Some((before.rsplit_once('{')?, after))) {
            Some(((before, list), after)) => stack.extend(list.rsplit(',').map(|word| [before, word, after].concat())),
            None => plain.push(pattern),
        }
    }
    plain
}

/// The folders just inside one that match a part of a pattern, which may be `@(a|b)` or `!(a|b)`.
fn children(root: &Path, folder: &str, part: &str) -> Vec<String> {
    if !part.contains(['*', '?', '[', '(']) {
        return Vec::from_iter(Some(format!("{folder}{part}/")).filter(|it| root.join(it).is_dir()));
    }
    let group = part.strip_suffix(')').and_then(|rest| rest.split_once('(')).filter(|(kind, _)| kind.len() == 1);
    let (kind, choices) = group.unwrap_or(("@", part));
    let matchers = Vec::from_iter(choices.split('|').filter_map(matcher));
    let entries = std::fs::read_dir(root.join(folder)).into_iter().flatten().flatten();
    // `**` follows no link, or it might never end.
    let entries = entries.filter(|entry| part != "**" || entry.file_type().is_ok_and(|kind| kind.is_dir()));
    let names = entries.filter_map(|entry| entry.file_name().into_string().ok());
    names
        .filter(|name| name != "node_modules" && (!name.starts_with('.') || part.starts_with('.')))
        .filter(|name| matchers.iter().any(|it| it.is_match(name)) != (kind == "!"))
        .map(|name| format!("{folder}{name}/"))
        .collect()
}

fn expand(root: &Path, pattern: &str, manifests: &[&str]) -> Vec<String> {
    let mut folders = BTreeSet::from([String::new()]);
    for part in pattern.split('/').filter(|part| !matches!(*part, "" | ".")) {
        let mut stack = Vec::from_iter(std::mem::take(&mut folders));
        while let Some(folder) = stack.pop() {
            match part {
                "**" if folders.insert(folder.clone()) => stack.extend(children(root, &folder, part)),
                "**" => {}
                _ => folders.extend(children(root, &folder, part)),
            }
        }
    }
    let mut folders = Vec::from_iter(folders.iter().map(|folder| folder.trim_end_matches('/').to_owned()));
    folders.retain(|folder| !folder.is_empty() && manifests.iter().any(|name| root.join(folder).join(name).is_file()));
    folders
}

impl Manifest {
    /// The folders that `workspaces` names, in npm's order.
    fn workspaces(&self, root: &Path, manifests: &[&str]) -> Vec<String> {
        let list = self.0["workspaces"].as_array().or(self.0["workspaces"]["packages"].as_array());
        let (mut wanted, mut refused) = (Vec::new(), Vec::<String>::new());
        for written in list.into_iter().flatten().filter_map(Value::as_str) {
            let pattern = written.trim_start_matches('!');
            let is_negated = (written.len() - pattern.len()) % 2 == 1;
            let pattern = pattern.replace('\\', "/").trim_start_matches("./").trim_matches('/').to_owned();
            if is_negated {
                refused.push(pattern);
            } else {
                refused.retain(|other| !covers(other, &pattern));
                wanted.push(pattern);
            }
        }
        let (mut folders, mut seen) = (Vec::new(), BTreeSet::new());
        for pattern in wanted {
            let mut found =
                Vec::from_iter(without_braces(pattern).iter().flat_map(|pattern| expand(root, pattern, manifests)));
            found.retain(|folder| !refused.iter().any(|no| covers(no, folder)) && seen.insert(folder.clone()));
            found.sort_by_cached_key(|folder| Claim::new(folder, false));
            folders.append(&mut found);
        }
        folders
    }
}

impl Setup {
    /// The members' folders.
    pub(crate) fn workspaces(&self) -> Vec<String> {
        let root = &self.config.root;
        let manifests = self.lock.format.manifests();
        let mut folders = self.manifest.workspaces(root, manifests);
        let mut next = 0;
        while let Some(holder) = folders.get(next).cloned().filter(|_| self.lock.format.has_nested_workspaces()) {
            let inside = Manifest::load(&root.join(&holder)).map(|it| it.workspaces(&root.join(&holder), manifests));
            for folder in inside.unwrap_or_default() {
                let folder = crate::plan::path::relative(root, &self.config.resolve(&holder, &folder));
                if !folder.is_empty() && !folders.contains(&folder) {
                    folders.push(folder);
                }
            }
            next += 1;
        }
        folders
    }

    pub(crate) fn members(&self) -> Result<Vec<Member>> {
        let root = &self.config.root;
        let mut members = Vec::new();
        for folder in self.workspaces() {
            let manifest = Manifest::load(&root.join(&folder))?;
            let name = match (manifest.0["name"].as_str(), &Vec::from_iter(folder.split('/'))[..]) {
                (Some(name), _) if !name.is_empty() => name.to_owned(),
                (_, [.., scope, base]) if scope.starts_with('@') => format!("{scope}/{base}"),
                (_, parts) => parts.last().copied().unwrap_or_default().into(),
            };
            members.push(Member { name, folder });
        }
        Ok(members)
    }
}

impl Npmrc {
    pub(crate) fn is_for_members(&self) -> bool {
        self.is_on("workspaces") || self.get("workspace").is_some()
    }
}

/// Those that `workspace` and `workspaces` pick: by name, by folder, or by the folder above. `None`
/// where neither is set.
pub(crate) fn chosen<'a>(members: &'a [Member], config: &Npmrc, from: &Path) -> Result<Option<Vec<&'a Member>>> {
    let words = Vec::from_iter(config.words("workspace"));
    let mut chosen = Vec::from_iter(members.iter().filter(|_| words.is_empty()));
    if !config.is_for_members() {
        return Ok(None);
    }
    // pnpm's dots ask for a member's dependencies, which come with it anyway.
    for word in words.iter().map(|word| word.strip_suffix("...").unwrap_or(word)) {
        let folder = crate::plan::path::relative(&config.root, &from.join(word));
        let inside = matcher(format!("{folder}/*").trim_start_matches('/'));
        for member in members {
            let is_meant = member.name == word
                || matcher(word).is_some_and(|it| it.is_match(&member.name))
                || member.folder == folder
                || inside.as_ref().is_some_and(|it| it.is_match(&member.folder));
            if is_meant && chosen.iter().all(|other| other.folder != member.folder) {
                chosen.push(member);
            }
        }
    }
    if chosen.is_empty() {
        let names = Vec::from_iter(members.iter().map(|member| member.name.as_str()));
        let message =
            words.first().map_or("the project has no workspaces".into(), |it| format!("no workspace is `{it}`"));
        let hint = match words.first().and_then(|word| crate::basics::text::nearest(word, names)) {
            Some(nearest) => format!("did you mean `{nearest}`?"),
            None => format!("see `workspaces` in {}", config.root.join(MANIFEST).display()),
        };
        return Err(Error::other(message).hint(hint));
    }
    Ok(Some(chosen))
}

/// Each after the members that its manifest names, as far as cycles allow.
pub(crate) fn needed_first(root: &Path, members: Vec<Member>) -> Result<Vec<Member>> {
    let mut waiting = Vec::new();
    for member in members {
        waiting.push((Manifest::load(&root.join(&member.folder))?, member));
    }
    let mut ordered = Vec::new();
    while !waiting.is_empty() {
        let is_ready = |manifest: &Manifest| waiting.iter().all(|(_, other)| manifest.wanted(&other.name).is_none());
        let next = waiting.iter().position(|(manifest, _)| is_ready(manifest)).unwrap_or(0);
        ordered.push(waiting.remove(next).1);
    }
    Ok(ordered)
}
