//! Reads YAML as the JSON value that it stands for, with limits on nesting and on what aliases may copy.

use std::collections::HashMap;
use std::path::Path;

use saphyr_parser::{Event, Parser, ScalarStyle};
use serde_json::{Map, Value};

use crate::basics::density::Syntax;
use crate::basics::text;
use crate::error::{Code, Error, Result};

/// The limit on how deeply collections may be nested.
const MOST_LEVELS: usize = 64;
/// How much anchors and aliases may copy in all, in the units of `Measured::size`.
const MOST_COPIED: usize = 16 << 20;
/// The bytes that each value counts as, beside its text.
const VALUE_SIZE: usize = 64;
/// The parser's number for the anchor of a value that has none.
const NO_ANCHOR: usize = 0;

/// A value, with the measures that the limits are checked against.
#[derive(Clone)]
struct Measured {
    value: Value,
    /// Roughly the bytes that the value takes, with all that is in it.
    size: usize,
    /// How many collections deep the value is, which is 0 for a scalar.
    depth: usize,
}

/// A sequence or a mapping whose end has not been read yet.
struct OpenCollection {
    measured: Measured,
    anchor: usize,
    /// In a mapping, the key that is waiting for its value.
    key: Option<String>,
}

/// Parses the text of the file at `path`, and returns its last document that is not empty, or else null. `cure` is
/// the hint of a syntax error.
pub(super) fn parse(path: &Path, source: &str, cure: &str) -> Result<Value> {
    Syntax::YAML.refuse_if_too_dense(path, source).map_err(|error| error.code(Code::NodeLockUnreadable))?;
    let outcome = match misplaced_no_break_space(source) {
        Some(line) => Err((line, "a no-break space stands where YAML needs a plain one".to_owned())),
        None => last_document(source),
    };
    outcome.map_err(|(line, why)| {
        let (line, why) = text::conflict_marker(source)
            .map_or((line, why), |line| (line, "the file has merge-conflict markers".into()));
        Error::new(Code::NodeLockUnreadable, format!("{}:{line}: {why}", path.display())).hint(cure)
    })
}

/// The number of the first line that has a no-break space at its start or after a colon, as pasted text may.
fn misplaced_no_break_space(source: &str) -> Option<usize> {
    if !source.contains('\u{a0}') {
        return None;
    }
    let is_misplaced =
        |line: &str| line.split('#').next().is_some_and(|line| line.starts_with('\u{a0}') || line.contains(":\u{a0}"));
    source.lines().position(is_misplaced).map(|index| index + 1)
}

/// The text of a string, or of a number that was meant as one.
pub(super) fn as_text(value: &Value) -> Option<String> {
    value.as_str().map(str::to_owned).or_else(|| value.as_number().map(ToString::to_string))
}

/// The words of a list, or a single word as a list of one. Returns `None` for any other value.
pub(super) fn words(value: &Value) -> Option<Vec<String>> {
    value.as_array().map(|list| list.iter().filter_map(as_text).collect()).or_else(|| Some(vec![as_text(value)?]))
}

/// The entries of a mapping. Any other value has none.
pub(super) fn entries(value: &Value) -> impl Iterator<Item = (&String, &Value)> {
    value.as_object().into_iter().flatten()
}

/// Gives a scalar its type. Only one without quotes can be null, a boolean or a number.
fn scalar(text: String, style: ScalarStyle) -> Value {
    match text.as_str() {
        _ if style != ScalarStyle::Plain => text.into(),
        "" | "~" | "null" | "Null" | "NULL" => Value::Null,
        "true" | "True" | "TRUE" => true.into(),
        "false" | "False" | "FALSE" => false.into(),
        // A version such as 1.10 must keep its spelling.
        _ => text.parse::<u64>().ok().filter(|number| number.to_string() == text).map_or(text.into(), Value::from),
    }
}

/// Builds the last document that is not empty. An error is a line number and a reason.
fn last_document(source: &str) -> Result<Value, (usize, String)> {
    let mut stack = Vec::<OpenCollection>::new();
    let mut anchors = HashMap::<usize, Measured>::new();
    let mut document = Value::Null;
    let mut copied = 0;
    for event in Parser::new_from_str(source) {
        let (event, span) =
            event.map_err(|error| (error.marker().line(), format!("this is not YAML: {}", error.info())))?;
        let refuse = |why: &str| (span.start.line(), why.to_owned());
        let is_alias = matches!(event, Event::Alias(_));
        let (done, anchor) = match event {
            Event::SequenceStart(..) | Event::MappingStart(..) if stack.len() >= MOST_LEVELS => {
                return Err(refuse("it is nested too deeply"));
            }
            Event::SequenceStart(anchor, _) | Event::MappingStart(anchor, _) => {
                let value = if matches!(event, Event::SequenceStart(..)) {
                    Value::Array(Vec::new())
                } else {
                    Map::new().into()
                };
                let measured = Measured { value, size: VALUE_SIZE, depth: 1 };
                stack.push(OpenCollection { measured, anchor, key: None });
                continue;
            }
            Event::SequenceEnd | Event::MappingEnd => {
                let Some(closed) = stack.pop() else { continue };
                (closed.measured, closed.anchor)
            }
            Event::Scalar(text, style, anchor, _) => {
                let size = VALUE_SIZE + text.len();
                (Measured { value: scalar(text.into_owned(), style), size, depth: 0 }, anchor)
            }
            Event::Alias(anchor) => {
                (anchors.get(&anchor).cloned().ok_or_else(|| refuse("an alias contains itself"))?, NO_ANCHOR)
            }
            _ => continue,
        };
        if is_alias || anchor != NO_ANCHOR {
            copied += done.size;
        }
        if copied > MOST_COPIED || stack.len() + done.depth > MOST_LEVELS {
            return Err(refuse("its aliases expand too far"));
        }
        if anchor != NO_ANCHOR {
            anchors.insert(anchor, done.clone());
        }
        match stack.last_mut() {
            Some(open) => open.add(done).map_err(|why| refuse(&why))?,
            None if done.value.is_null() => {}
            None => document = done.value,
        }
    }
    Ok(document)
}

impl OpenCollection {
    /// Adds the next item of a sequence, or the next key or value of a mapping.
    fn add(&mut self, Measured { value, size, depth }: Measured) -> Result<(), String> {
        self.measured.size += size;
        self.measured.depth = self.measured.depth.max(depth + 1);
        match (&mut self.measured.value, self.key.take(), value) {
            (Value::Array(list), _, value) => list.push(value),
            (Value::Object(map), Some(key), Value::Object(merged)) if key == "<<" => {
                for (key, value) in merged {
                    map.entry(key).or_insert(value);
                }
            }
            (Value::Object(map), Some(key), value) => {
                map.insert(key, value);
            }
            (_, _, Value::String(key)) => self.key = Some(key),
            (_, _, Value::Array(_) | Value::Object(_)) => return Err("a key is not text".into()),
            (_, _, key) => self.key = Some(key.to_string()),
        }
        Ok(())
    }
}
