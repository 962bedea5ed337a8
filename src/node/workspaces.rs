//! Finds the members that a manifest's `workspaces` patterns name, and those of them that a command is for.

use std::collections::{BTreeSet, HashMap};
use std::fs::FileType;
use std::path::Path;

use globset::{GlobBuilder, GlobMatcher};
use serde_json::Value;

use super::bin_precedence::BinPrecedence;
use super::{MANIFEST, Manifest, Npmrc};
use crate::error::{Error, Result};

/// The limit on how many patterns the braces of one may expand to.
const MOST_PATTERNS: usize = 1024;

/// One workspace of the project.
#[derive(Clone)]
pub(crate) struct Member {
    pub(crate) name: String,
    /// The member's path from the project's root.
    pub(crate) folder: String,
}

/// Compiles a glob in which `*` matches no slash. Returns `None` if it is invalid.
fn matcher(pattern: &str) -> Option<GlobMatcher> {
    Some(GlobBuilder::new(pattern).literal_separator(true).build().ok()?.compile_matcher())
}

/// A pattern that starts with `!`, and so excludes folders. To npm, `a/**` also matches `a` itself.
struct Exclusion(Vec<GlobMatcher>);

impl Exclusion {
    fn new(pattern: &str) -> Self {
        Self([Some(pattern), pattern.strip_suffix("/**")].into_iter().flatten().filter_map(matcher).collect())
    }

    fn covers(&self, folder: &str) -> bool {
        self.0.iter().any(|glob| glob.is_match(folder))
    }
}

/// Expands each `{a,b}` of a pattern. Braces may have slashes in them, so this comes before a pattern is
/// split at those.
fn without_braces(pattern: String) -> Vec<String> {
    let mut plain = Vec::new();
    let mut stack = vec![pattern];
    while plain.len() < MOST_PATTERNS
        && let Some(pattern) = stack.pop()
    {
        match pattern.split_once('}').and_then(|(before, after)| Some((before.rsplit_once('{')?, after))) {
            Some(((before, list), after)) => stack.extend(list.rsplit(',').map(|word| [before, word, after].concat())),
            None => plain.push(pattern),
        }
    }
    plain
}

/// Matches patterns against the disk. It lists each folder once, since `**` and what follows it both look
/// into thousands.
struct Walk<'a> {
    root: &'a Path,
    /// The entries of each folder that has been listed, by its path, which is empty or ends in `/`.
    listings: HashMap<String, Vec<(String, FileType)>>,
}

/// A part of a pattern, between two slashes, that is more than a plain name. It may also be `@(a|b)` or `!(a|b)`.
struct Wildcard<'a> {
    text: &'a str,
    choices: Vec<GlobMatcher>,
    is_negated: bool,
}

impl<'a> Wildcard<'a> {
    /// Parses one part of a pattern. Returns `None` for a plain name.
    fn parse(text: &'a str) -> Option<Self> {
        if !text.contains(['*', '?', '[', '(']) {
            return None;
        }
        let group = text.strip_suffix(')').and_then(|rest| rest.split_once('(')).filter(|(kind, _)| kind.len() == 1);
        let (kind, choices) = group.unwrap_or(("@", text));
        Some(Self { text, choices: choices.split('|').filter_map(matcher).collect(), is_negated: kind == "!" })
    }

    fn matches(&self, name: &str, kind: FileType) -> bool {
        // `**` follows no link, or it might never end.
        let may_be_entered = kind.is_dir() || (kind.is_symlink() && self.text != "**");
        let is_hidden = name == "node_modules" || (name.starts_with('.') && !self.text.starts_with('.'));
        may_be_entered && !is_hidden && self.choices.iter().any(|glob| glob.is_match(name)) != self.is_negated
    }
}

impl Walk<'_> {
    /// The paths of the folders in `folder` that match a wildcard.
    fn children(&mut self, folder: &str, wildcard: &Wildcard<'_>) -> Vec<String> {
        let list = || {
            let entries = std::fs::read_dir(self.root.join(folder)).into_iter().flatten().flatten();
            entries.filter_map(|entry| Some((entry.file_name().into_string().ok()?, entry.file_type().ok()?))).collect()
        };
        let entries = self.listings.entry(folder.into()).or_insert_with(list).iter();
        entries
            .filter(|(name, kind)| wildcard.matches(name, *kind))
            .map(|(name, _)| format!("{folder}{name}/"))
            .collect()
    }

    /// Whether a folder has a file of this name. A listing that lacks the name saves the `stat`.
    fn has_file(&self, folder: &str, name: &str) -> bool {
        let lists_it = |listing: &Vec<(String, _)>| listing.iter().any(|(other, _)| other.eq_ignore_ascii_case(name));
        let may_have = self.listings.get(folder).is_none_or(lists_it);
        may_have && self.root.join(folder).join(name).is_file()
    }

    /// The folders that match a pattern and have one of the `manifests`.
    fn expand(&mut self, pattern: &str, manifests: &[&str]) -> Vec<String> {
        let mut folders = BTreeSet::from([String::new()]);
        for part in pattern.split('/').filter(|part| !matches!(*part, "" | ".")) {
            let wildcard = Wildcard::parse(part);
            let mut stack = Vec::from_iter(std::mem::take(&mut folders));
            while let Some(folder) = stack.pop() {
                match &wildcard {
                    None => {
                        let child = format!("{folder}{part}/");
                        if self.root.join(&child).is_dir() {
                            folders.insert(child);
                        }
                    }
                    // `**` matches the folder itself, and then each folder below it.
                    Some(wildcard) if part == "**" => {
                        if folders.insert(folder.clone()) {
                            stack.extend(self.children(&folder, wildcard));
                        }
                    }
                    Some(wildcard) => folders.extend(self.children(&folder, wildcard)),
                }
            }
        }
        folders.retain(|folder| !folder.is_empty() && manifests.iter().any(|name| self.has_file(folder, name)));
        folders.iter().map(|folder| folder.trim_end_matches('/').to_owned()).collect()
    }
}

impl Manifest {
    /// The folders that `workspaces` names, in npm's order. Only a folder that has one of the `manifests` counts.
    pub(super) fn workspaces(&self, root: &Path, manifests: &[&str]) -> Vec<String> {
        let list = self.0["workspaces"].as_array().or(self.0["workspaces"]["packages"].as_array());
        let mut wanted = Vec::new();
        let mut exclusions = Vec::new();
        for written in list.into_iter().flatten().filter_map(Value::as_str) {
            let pattern = written.trim_start_matches('!');
            let is_negated = (written.len() - pattern.len()) % 2 == 1;
            let pattern = pattern.replace('\\', "/").trim_start_matches("./").trim_matches('/').to_owned();
            if is_negated {
                exclusions.push(Exclusion::new(&pattern));
            } else {
                // A later pattern lifts each exclusion that covers it.
                exclusions.retain(|exclusion| !exclusion.covers(&pattern));
                wanted.push(pattern);
            }
        }
        let mut folders = Vec::new();
        let mut seen = BTreeSet::new();
        let mut walk = Walk { root, listings: HashMap::new() };
        for pattern in wanted {
            let mut found =
                Vec::from_iter(without_braces(pattern).iter().flat_map(|pattern| walk.expand(pattern, manifests)));
            found.retain(|folder| !exclusions.iter().any(|exclusion| exclusion.covers(folder)));
            found.retain(|folder| seen.insert(folder.clone()));
            found.sort_by_cached_key(|folder| BinPrecedence::new(folder, false));
            folders.append(&mut found);
        }
        folders
    }
}

/// Adds to the members' `folders` those that the members' own `workspaces` name, at any depth.
pub(super) fn with_nested(mut folders: Vec<String>, config: &Npmrc, manifests: &[&str]) -> Vec<String> {
    let root = &config.root;
    // The list grows as it is walked, since each member's own members are added to it.
    let mut next = 0;
    while let Some(holder) = folders.get(next).cloned() {
        let path = root.join(&holder);
        let nested = Manifest::load(&path).map(|manifest| manifest.workspaces(&path, manifests));
        for folder in nested.unwrap_or_default() {
            let folder = crate::plan::path::relative(root, &config.resolve(&holder, &folder));
            if !folder.is_empty() && !folders.contains(&folder) {
                folders.push(folder);
            }
        }
        next += 1;
    }
    folders
}

/// Reads each member's name from its manifest. A member that has none is named after its folder.
pub(super) fn read_members(root: &Path, folders: &[String]) -> Result<Vec<Member>> {
    let mut members = Vec::new();
    for folder in folders.iter().cloned() {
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

impl Npmrc {
    /// Whether the settings aim the command at members, and not at the whole project.
    pub(crate) fn is_for_members(&self) -> bool {
        self.is_on("workspaces") || self.get("workspace").is_some()
    }
}

/// The members that the `workspace` and `workspaces` settings pick: by name, by folder, or by the folder above.
/// Folders are relative to `from`. Returns `None` where neither is set.
pub(crate) fn chosen<'a>(members: &'a [Member], config: &Npmrc, from: &Path) -> Result<Option<Vec<&'a Member>>> {
    let words = Vec::from_iter(config.words("workspace"));
    if !config.is_for_members() {
        return Ok(None);
    }
    let mut chosen = if words.is_empty() { Vec::from_iter(members) } else { Vec::new() };
    // pnpm's dots ask for a member's dependencies, which come with it anyway.
    for word in words.iter().map(|word| word.strip_suffix("...").unwrap_or(word)) {
        let folder = crate::plan::path::relative(&config.root, &from.join(word));
        let inside = matcher(format!("{folder}/*").trim_start_matches('/'));
        for member in members {
            let is_meant = member.name == word
                || matcher(word).is_some_and(|glob| glob.is_match(&member.name))
                || member.folder == folder
                || inside.as_ref().is_some_and(|glob| glob.is_match(&member.folder));
            if is_meant && chosen.iter().all(|other| other.folder != member.folder) {
                chosen.push(member);
            }
        }
    }
    if chosen.is_empty() {
        let names = Vec::from_iter(members.iter().map(|member| member.name.as_str()));
        let message =
            words.first().map_or("the project has no workspaces".into(), |word| format!("no workspace is `{word}`"));
        let hint = match words.first().and_then(|word| crate::basics::text::nearest(word, names)) {
            Some(nearest) => format!("did you mean `{nearest}`?"),
            None => format!("see `workspaces` in {}", config.root.join(MANIFEST).display()),
        };
        return Err(Error::other(message).hint(hint));
    }
    Ok(Some(chosen))
}

/// Orders members so that each comes after those that its manifest depends on, as far as cycles allow.
pub(crate) fn needed_first(root: &Path, members: Vec<Member>) -> Result<Vec<Member>> {
    let mut waiting = Vec::new();
    for member in members {
        waiting.push((Manifest::load(&root.join(&member.folder))?, member));
    }
    let mut ordered = Vec::new();
    while !waiting.is_empty() {
        let is_ready = |manifest: &Manifest| waiting.iter().all(|(_, other)| manifest.wanted(&other.name).is_none());
        let next = waiting.iter().position(|(manifest, _)| is_ready(manifest)).unwrap_or(0);
        let (_, member) = waiting.remove(next);
        ordered.push(member);
    }
    Ok(ordered)
}
