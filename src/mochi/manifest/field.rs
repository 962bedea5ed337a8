//! Reads typed values out of a manifest's TOML, with errors that point at the line and column of the value.

use std::cell::RefCell;
use std::path::PathBuf;
use std::sync::Arc;

use toml_edit::{Item, TableLike, Value};

use super::Location;
use crate::basics::text;
use crate::error::{Code, Error, Result};

/// The limit on warnings for one manifest. Each costs a scan for its line, and nobody reads more than this many.
const MAX_WARNINGS: usize = 20;

/// The manifest that is being parsed, and the warnings about it so far.
pub(super) struct File {
    /// The manifest's path and its text.
    pub(super) source: Arc<(PathBuf, String)>,
    pub(super) warnings: RefCell<Vec<String>>,
}

impl File {
    /// The location at which `span` starts, or the start of the file if there is no span.
    pub(super) fn at(&self, span: Option<std::ops::Range<usize>>) -> Location {
        Location { file: self.source.clone(), offset: span.map_or(0, |span| span.start) }
    }
}

/// A key and its value, each with its location.
pub(super) struct Field<'a> {
    file: &'a File,
    pub(super) key: &'a str,
    pub(super) key_at: Location,
    pub(super) at: Location,
    item: &'a Item,
}

/// A table of the manifest. Its getters fail on a value of the wrong type, and not on a key that is absent.
pub(super) struct Table<'a> {
    pub(super) file: &'a File,
    pub(super) name: &'a str,
    pub(super) at: Location,
    pub(super) table: &'a dyn TableLike,
}

/// Words a hint for an unknown word: the nearest known word if one is close, or else the list of them all.
pub(super) fn suggest(word: &str, known: &[&str]) -> String {
    match text::nearest(word, known.iter().copied()) {
        Some(nearest) => format!("did you mean `{nearest}`?"),
        None => format!("use one of: {}", known.join(", ")),
    }
}

impl<'a> Table<'a> {
    pub(super) fn get(&self, key: &str) -> Option<Field<'a>> {
        let (key, item) = self.table.get_key_value(key)?;
        Some(Field {
            file: self.file,
            key: key.get(),
            key_at: self.file.at(key.span()),
            at: self.file.at(item.span().or(key.span())),
            item,
        })
    }

    pub(super) fn fields(&self) -> impl Iterator<Item = Field<'a>> {
        self.table.iter().filter_map(|(key, _)| self.get(key))
    }

    pub(super) fn string(&self, key: &str) -> Result<Option<&'a str>> {
        self.get(key).map(|field| field.string()).transpose()
    }

    pub(super) fn flag(&self, key: &str) -> Result<Option<bool>> {
        self.get(key).map(|field| field.item.as_bool().ok_or_else(|| field.expected("true or false"))).transpose()
    }

    /// Reads a list of strings, each with its location. The list is empty if the key is absent.
    pub(super) fn strings(&self, key: &str) -> Result<Vec<(String, Location)>> {
        self.get(key).map_or(Ok(Vec::new()), |field| field.strings())
    }

    pub(super) fn table(&self, key: &str) -> Result<Option<Table<'a>>> {
        self.get(key).map(|field| field.table()).transpose()
    }

    pub(super) fn warn_of_unknown_keys(&self, known: &[&str]) {
        let mut warnings = self.file.warnings.borrow_mut();
        let room = MAX_WARNINGS.saturating_sub(warnings.len());
        for field in self.fields().filter(|field| !known.contains(&field.key)).take(room) {
            warnings.push(format!(
                "{}: `{}` is not a key of `{}`; {}",
                field.key_at,
                field.key,
                self.name,
                suggest(field.key, known)
            ));
        }
    }
}

impl<'a> Field<'a> {
    /// The error for a value of the wrong type. `what` describes the right one.
    fn expected(&self, what: &str) -> Error {
        self.at
            .error(Code::ManifestSyntax, format!("`{}` has a value of type {}", self.key, self.item.type_name()))
            .hint(format!("write it as {what}"))
    }

    pub(super) fn is_table(&self) -> bool {
        self.item.is_table_like()
    }

    pub(super) fn string(&self) -> Result<&'a str> {
        self.item.as_str().ok_or_else(|| self.expected("a string, in quotes"))
    }

    pub(super) fn strings(&self) -> Result<Vec<(String, Location)>> {
        let string = |value: &Value| Some((value.as_str()?.to_owned(), self.file.at(value.span())));
        let strings = self.item.as_array().and_then(|array| array.iter().map(string).collect());
        strings.ok_or_else(|| self.expected("a list of strings, such as [\"a\", \"b\"]"))
    }

    pub(super) fn table(&self) -> Result<Table<'a>> {
        self.item.as_table_like().map(|table| self.wrap(table)).ok_or_else(|| self.expected("a table"))
    }

    /// Reads a list of tables, written either under `[[headers]]` or as an array of inline tables.
    pub(super) fn tables(&self) -> Result<Vec<Table<'a>>> {
        let tables = match self.item {
            Item::ArrayOfTables(tables) => Some(tables.iter().map(|table| self.wrap(table)).collect()),
            item => item
                .as_array()
                .and_then(|array| array.iter().map(|value| Some(self.wrap(value.as_inline_table()?))).collect()),
        };
        tables.ok_or_else(|| self.expected("a list of tables, each under a header in double brackets"))
    }

    fn wrap(&self, table: &'a dyn TableLike) -> Table<'a> {
        Table { file: self.file, name: self.key, at: self.key_at.clone(), table }
    }
}
