//! YAML, read as the JSON that it stands for.

use std::collections::HashMap;
use std::path::Path;

use saphyr_parser::{Event, Parser, ScalarStyle};
use serde_json::{Map, Value};

use crate::basics::density::Syntax;
use crate::basics::text;
use crate::error::{Code, Error, Result};

const MOST_LEVELS: usize = 64;
/// What anchors and aliases may copy, where a value counts as 64 bytes and its text.
const MOST_COPIED: usize = 16 << 20;

/// A value, with what it counts as and how deep it is.
#[derive(Clone)]
struct Measured(Value, usize, usize);

struct Open {
    measured: Measured,
    anchor: usize,
    key: Option<String>,
}

/// The last document of the file. Null if there is none.
pub(super) fn parse(path: &Path, source: &str, cure: &str) -> Result<Value> {
    Syntax::YAML.refuse_if_too_dense(path, source).map_err(|error| error.code(Code::NpmLockUnreadable))?;
    let is_pasted =
        |line: &str| line.split('#').next().is_some_and(|line| line.starts_with('\u{a0}') || line.contains(":\u{a0}"));
    let pasted = source.contains('\u{a0}').then(|| source.lines().position(is_pasted)).flatten();
    let refusal = |at: usize| Err((at + 1, "a no-break space stands where YAML needs a plain one".to_owned()));
    pasted.map_or_else(|| last_document(source), refusal).map_err(|(line, why)| {
        let (line, why) = text::conflict_marker(source)
            .map_or((line, why), |line| (line, "the file has merge-conflict markers".into()));
        Error::new(Code::NpmLockUnreadable, format!("{}:{line}: {why}", path.display())).hint(cure)
    })
}

/// A string, or a number that was meant as one.
pub(super) fn as_text(value: &Value) -> Option<String> {
    value.as_str().map(str::to_owned).or_else(|| value.as_number().map(ToString::to_string))
}

/// A list, or one word.
pub(super) fn words(value: &Value) -> Option<Vec<String>> {
    value.as_array().map(|list| list.iter().filter_map(as_text).collect()).or_else(|| Some(vec![as_text(value)?]))
}

/// The entries of what may be a mapping.
pub(super) fn entries(value: &Value) -> impl Iterator<Item = (&String, &Value)> {
    value.as_object().into_iter().flatten()
}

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

fn last_document(source: &str) -> Result<Value, (usize, String)> {
    let (mut stack, mut anchors) = (Vec::<Open>::new(), HashMap::<usize, Measured>::new());
    let (mut document, mut copied) = (Value::Null, 0);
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
                stack.push(Open { measured: Measured(value, 64, 1), anchor, key: None });
                continue;
            }
            Event::SequenceEnd | Event::MappingEnd => {
                stack.pop().map_or((None, 0), |it| (Some(it.measured), it.anchor))
            }
            Event::Scalar(text, style, anchor, _) => {
                let size = 64 + text.len();
                (Some(Measured(scalar(text.into_owned(), style), size, 0)), anchor)
            }
            Event::Alias(anchor) => {
                (Some(anchors.get(&anchor).cloned().ok_or_else(|| refuse("an alias contains itself"))?), 0)
            }
            _ => (None, 0),
        };
        let Some(done) = done else { continue };
        copied += if is_alias || anchor != 0 { done.1 } else { 0 };
        if copied > MOST_COPIED || stack.len() + done.2 > MOST_LEVELS {
            return Err(refuse("its aliases expand too far"));
        }
        anchors.extend((anchor != 0).then(|| (anchor, done.clone())));
        match stack.last_mut() {
            Some(open) => open.add(done).map_err(|why| refuse(&why))?,
            None if done.0.is_null() => {}
            None => document = done.0,
        }
    }
    Ok(document)
}

impl Open {
    fn add(&mut self, Measured(value, size, depth): Measured) -> Result<(), String> {
        (self.measured.1, self.measured.2) = (self.measured.1 + size, self.measured.2.max(depth + 1));
        match (&mut self.measured.0, self.key.take(), value) {
            (Value::Array(list), _, value) => list.push(value),
            (Value::Object(map), Some(key), Value::Object(merged)) if key == "<<" => {
                merged.into_iter().for_each(|(key, value)| _ = map.entry(key).or_insert(value));
            }
            (Value::Object(map), Some(key), value) => drop(map.insert(key, value)),
            (_, _, Value::String(key)) => self.key = Some(key),
            (_, _, Value::Array(_) | Value::Object(_)) => return Err("a key is not text".into()),
            (_, _, key) => self.key = Some(key.to_string()),
        }
        Ok(())
    }
}
