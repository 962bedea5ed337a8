//! Changes a manifest's text, keeping its comments, layout and line ends.

use toml_edit::{DocumentMut, InlineTable, Item, TableLike, Value};

use crate::basics::name::Name;
use crate::error::{Code, Error, Result};

pub(crate) const DEPENDENCIES: &str = "dependencies";
pub(crate) const DEV_DEPENDENCIES: &str = "dev-dependencies";
/// Keys that say where a dependency comes from. Naming a new origin replaces them all.
const ORIGIN_KEYS: &[&str] = &["path", "git", "branch", "tag", "rev", "registry", "workspace"];

/// A manifest's text while it is being changed.
pub(crate) struct Editor {
    document: DocumentMut,
    has_crlf: bool,
}

impl Editor {
    pub(crate) fn new(source: &str) -> Result<Self> {
        let document =
            source.parse().map_err(|error: toml_edit::TomlError| Error::new(Code::ManifestSyntax, error.message()))?;
        Ok(Self { document, has_crlf: source.contains("\r\n") })
    }

    /// Adds a dependency to `section`, or merges `keys` into one that is there. A section that was sorted stays sorted.
    pub(crate) fn set(&mut self, section: &str, name: &Name, keys: &[(&str, Value)]) {
        let Some(table) = self.document.entry(section).or_insert_with(toml_edit::table).as_table_like_mut() else {
            return;
        };
        let was_sorted = table.iter().map(|(key, _)| key).is_sorted();
        let is_new = !table.contains_key(name.as_str());
        let item = table.entry(name.as_str()).or_insert_with(|| Item::Value(InlineTable::new().into()));
        // A range alone is written as a plain string, unless the dependency is a table already.
        match (item.as_table_like_mut(), keys) {
            (_, [("version", range)]) if is_new => *item = Item::Value(range.clone()),
            (None, [("version", range)]) => replace(item, range.clone()),
            (Some(existing), _) => merge(existing, keys),
            (None, _) => {
                let mut detailed = InlineTable::from_iter(item.as_str().map(|range| ("version", range)));
                merge(&mut detailed, keys);
                replace(item, detailed.into());
            }
        }
        if let Some(inline) = item.as_inline_table_mut() {
            inline.fmt();
        }
        if was_sorted && is_new {
            table.sort_values();
        }
    }

    pub(crate) fn set_default_registry(&mut self, address: &str) {
        if let Some(table) = self.document.entry("registry").or_insert_with(toml_edit::table).as_table_like_mut() {
            table.insert("default", toml_edit::value(address));
        }
    }

    /// Removes a dependency from `section`, and returns whether it was there. The comment lines above it move to the
    /// entry that follows.
    pub(crate) fn remove(&mut self, section: &str, name: &Name) -> bool {
        let Some(table) = self.document.get_mut(section).and_then(Item::as_table_like_mut) else { return false };
        let prefix =
            |table: &dyn TableLike, key: &str| Some(table.key(key)?.leaf_decor().prefix()?.as_str()?.to_owned());
        let comments = prefix(table, name.as_str()).filter(|text| text.contains('#'));
        let next = table.iter().map(|(key, _)| key).skip_while(|key| *key != name.as_str()).nth(1).map(str::to_owned);
        if let (Some(comments), Some(next)) = (comments, next) {
            let joined = comments.trim_end_matches([' ', '\t']).to_owned() + &prefix(table, &next).unwrap_or_default();
            if let Some(mut key) = table.key_mut(&next) {
                key.leaf_decor_mut().set_prefix(joined);
            }
        }
        table.remove(name.as_str()).is_some()
    }

    /// Removes from every feature the entries for which `is_gone` is true.
    pub(crate) fn remove_from_features(&mut self, is_gone: impl Fn(&str) -> bool) {
        let Some(features) = self.document.get_mut("features").and_then(Item::as_table_like_mut) else { return };
        for words in features.iter_mut().filter_map(|(_, item)| item.as_array_mut()) {
            // Whichever entry ends up first takes over the spacing after the opening bracket.
            let prefix = words.get(0).and_then(|first| first.decor().prefix().cloned());
            words.retain(|word| !word.as_str().is_some_and(&is_gone));
            if let Some(prefix) = prefix
                && let Some(first) = words.get_mut(0)
            {
                first.decor_mut().set_prefix(prefix);
            }
        }
    }

    /// Returns the new text, with the line ends of the original.
    pub(crate) fn finish(self) -> String {
        let source = self.document.to_string();
        if self.has_crlf { source.replace("\r\n", "\n").replace('\n', "\r\n") } else { source }
    }
}

/// Sets `keys` in a dependency's table, and removes the old keys that they supersede. A new origin supersedes the old
/// origin and its `version`, and a new `version` supersedes `workspace = true`.
fn merge(table: &mut dyn TableLike, keys: &[(&str, Value)]) {
    if keys.iter().any(|(key, _)| ORIGIN_KEYS.contains(key)) {
        for old in ORIGIN_KEYS.iter().chain(&["version"]) {
            if !keys.iter().any(|(new, _)| new == old) {
                table.remove(old);
            }
        }
    } else if keys.iter().any(|(key, _)| *key == "version") {
        table.remove("workspace");
    }
    for (key, value) in keys {
        replace(table.entry(key).or_insert(Item::None), value.clone());
    }
}

/// Replaces a value and keeps the old one's decor, which holds the comment at the end of its line.
fn replace(item: &mut Item, mut value: Value) {
    if let Some(old) = item.as_value() {
        *value.decor_mut() = old.decor().clone();
    }
    *item = Item::Value(value);
}
