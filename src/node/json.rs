//! Reads JSON as npm does: the last of a repeated key wins, and a field of the wrong type counts as absent.
//!
//! A type implements [`Field`] for the kinds of value that it can use, and [`Loose`] deserializes it from any
//! value. This file also reads the text of locks and settings, and records each in the read set.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::marker::PhantomData;
use std::path::Path;

use serde::de::{Deserialize, DeserializeOwned, Deserializer, IgnoredAny, MapAccess, SeqAccess, Visitor};

use crate::basics::density::Syntax;
use crate::basics::{disk, text};
use crate::error::{Code, Error, Result};

/// A type that can be read from any JSON value. Each method takes one kind of value, and gives the type's default
/// unless it is overridden.
pub(super) trait Field: Default {
    fn from_text(_: &str) -> Self {
        Self::default()
    }

    /// Takes a boolean or a number. A number is true unless it is 0.
    fn from_flag(_: bool) -> Self {
        Self::default()
    }

    fn from_object<'de, A: MapAccess<'de>>(map: A) -> Result<Self, A::Error> {
        IgnoredAny.visit_map(map).map(|_| Self::default())
    }

    fn from_list<'de, A: SeqAccess<'de>>(list: A) -> Result<Self, A::Error> {
        IgnoredAny.visit_seq(list).map(|_| Self::default())
    }
}

/// Deserializes a `Field` from a value of any kind.
pub(super) struct Loose<T>(pub(super) T);

impl<'de, T: Field> Deserialize<'de> for Loose<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(AnyValue(PhantomData)).map(Self)
    }
}

/// The visitor that hands each kind of value to its method of `Field`.
struct AnyValue<T>(PhantomData<T>);

impl<'de, T: Field> Visitor<'de> for AnyValue<T> {
    type Value = T;

    fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("any value")
    }

    fn visit_unit<E>(self) -> Result<T, E> {
        Ok(T::default())
    }

    fn visit_bool<E>(self, flag: bool) -> Result<T, E> {
        Ok(T::from_flag(flag))
    }

    fn visit_u64<E>(self, number: u64) -> Result<T, E> {
        Ok(T::from_flag(number != 0))
    }

    fn visit_i64<E>(self, number: i64) -> Result<T, E> {
        Ok(T::from_flag(number != 0))
    }

    fn visit_f64<E>(self, number: f64) -> Result<T, E> {
        Ok(T::from_flag(number != 0.0))
    }

    fn visit_str<E>(self, text: &str) -> Result<T, E> {
        Ok(T::from_text(text))
    }

    fn visit_map<A: MapAccess<'de>>(self, map: A) -> Result<T, A::Error> {
        T::from_object(map)
    }

    fn visit_seq<A: SeqAccess<'de>>(self, list: A) -> Result<T, A::Error> {
        T::from_list(list)
    }
}

impl Field for bool {
    fn from_text(text: &str) -> Self {
        !text.is_empty()
    }

    fn from_flag(flag: bool) -> Self {
        flag
    }
}

impl Field for Option<String> {
    fn from_text(text: &str) -> Self {
        (!text.is_empty()).then(|| text.into())
    }
}

/// Takes a list of words, or a single word as a list of one.
impl Field for Vec<String> {
    fn from_text(text: &str) -> Self {
        Vec::from_iter(Option::from_text(text))
    }

    fn from_list<'de, A: SeqAccess<'de>>(mut list: A) -> Result<Self, A::Error> {
        let mut words = Vec::new();
        while let Some(Loose::<Option<String>>(element)) = list.next_element()? {
            if let Some(word) = element {
                words.push(word);
            }
        }
        Ok(words)
    }
}

impl<T: Field> Field for BTreeMap<String, T> {
    fn from_object<'de, A: MapAccess<'de>>(mut map: A) -> Result<Self, A::Error> {
        let mut all = Self::new();
        while let Some((key, Loose(value))) = map.next_entry()? {
            all.insert(key, value);
        }
        Ok(all)
    }
}

/// An object's key, which is borrowed from the source unless it has escapes.
#[derive(PartialEq, Eq, Hash, serde::Deserialize)]
pub(super) struct Key<'a>(#[serde(borrow)] pub(super) Cow<'a, str>);

/// Makes a struct a `Field` that is read from an object. A field marked `as is` keeps its value.
macro_rules! object {
    ($type:ident { $($($key:literal)|+ => $($field:ident).+ $(as $raw:ident)?,)* }) => {
        impl $crate::node::json::Field for $type {
            fn from_object<'de, A: serde::de::MapAccess<'de>>(mut map: A) -> Result<Self, A::Error> {
                let mut object = Self::default();
                while let Some($crate::node::json::Key(key)) = map.next_key()? {
                    match &*key {
                        $($($key)|+ => object.$($field).+ = $crate::node::json::object!(@read map $($raw)?),)*
                        _ => {
                            map.next_value::<serde::de::IgnoredAny>()?;
                        }
                    }
                }
                Ok(object)
            }
        }
    };
    (@read $map:ident) => { $map.next_value::<$crate::node::json::Loose<_>>()?.0 };
    (@read $map:ident is) => { $map.next_value()? };
}

pub(super) use object;

/// Reads a text file, and records it in the read set. Returns `None` if the file does not exist.
pub(super) fn read_text(path: &Path, limit: u64) -> Result<Option<String>> {
    let text = text::read_leniently(path, limit).map_err(|error| error.code(Code::NodeLockUnreadable))?;
    super::read_set::record_read(path, text.as_deref());
    Ok(text)
}

/// Reads a file of settings. The text is empty if the file is absent, or in a folder that is closed to us, as
/// another user's home may be.
pub(super) fn read_settings(path: &Path) -> Result<String> {
    let is_to_be_read = match disk::open_regular(path) {
        Ok(_) => !path.is_dir(),
        // A special file such as a FIFO goes on to `read_text`, whose error says why it is refused.
        Err(error) => error.kind() == std::io::ErrorKind::InvalidInput,
    };
    Ok(if is_to_be_read { read_text(path, text::MAX_MANIFEST)?.unwrap_or_default() } else { String::new() })
}

/// Parses the text of the file at `path`, which must hold an object. `cure` is the hint of a syntax error.
pub(super) fn parse<T: DeserializeOwned>(path: &Path, source: &str, cure: &str) -> Result<T> {
    Syntax::JSON.refuse_if_too_dense(path, source).map_err(|error| error.code(Code::NodeLockUnreadable))?;
    let refuse = |message| Error::new(Code::NodeLockUnreadable, message).hint(cure);
    let value = serde_json::from_str(source).map_err(|error| match text::conflict_marker(source) {
        Some(line) => refuse(format!("{}:{line}: the file has merge-conflict markers", path.display())),
        None => refuse(format!("{} cannot be read: {error}", path.display())),
    })?;
    if !source.trim_start().starts_with('{') {
        return Err(refuse(format!("{} does not hold a JSON object", path.display())));
    }
    Ok(value)
}

/// Replaces each comma that comes last in a list or an object with a space, so that positions in errors stay true.
pub(crate) fn without_trailing_commas(source: String) -> String {
    let mut bytes = source.into_bytes();
    // The position of a comma that only whitespace has followed so far.
    let mut last_comma = None;
    let mut is_quoted = false;
    let mut is_escaped = false;
    for at in 0..bytes.len() {
        match bytes[at] {
            _ if is_escaped => is_escaped = false,
            b'\\' if is_quoted => is_escaped = true,
            b'"' if is_quoted => is_quoted = false,
            _ if is_quoted => {}
            b',' => last_comma = Some(at),
            b']' | b'}' => {
                if let Some(comma) = last_comma.take() {
                    bytes[comma] = b' ';
                }
            }
            byte if byte.is_ascii_whitespace() => {}
            byte => {
                last_comma = None;
                is_quoted = byte == b'"';
            }
        }
    }
    String::from_utf8(bytes).unwrap_or_default()
}
