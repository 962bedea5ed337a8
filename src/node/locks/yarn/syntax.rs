//! Parses Yarn 1's lock and `.yarnrc`, whose indented lines each have keys and a value.

use std::path::Path;

use serde_json::{Map, Value};

use crate::basics::density::Syntax;
use crate::basics::text;
use crate::error::{Code, Error, Result};

const MOST_LEVELS: usize = 8;

/// A file's unindented entries, each with its keys and its value. Several keys may share a value.
pub(crate) type Blocks = Vec<(Vec<String>, Value)>;

/// Parses the text of the file at `path`. An error names the line, and has `cure` as its hint.
pub(crate) fn parse(path: &Path, source: &str, cure: &str) -> Result<Blocks> {
    Syntax::YAML.refuse_if_too_dense(path, source).map_err(|error| error.code(Code::NodeLockUnreadable))?;
    blocks(source).map_err(|(line, why)| {
        let (line, why) =
            text::conflict_marker(source).map_or((line, why), |line| (line, "the file has merge-conflict markers"));
        Error::new(Code::NodeLockUnreadable, format!("{}:{line}: {why}", path.display())).hint(cure)
    })
}

/// Parses a file's text. The error is a line's number, and what is wrong with that line.
fn blocks(source: &str) -> Result<Blocks, (usize, &'static str)> {
    let mut blocks = Blocks::new();
    // The keys that lead from the last block to the innermost mapping.
    let mut open = Vec::<String>::new();
    for (line, number) in source.lines().zip(1..) {
        let content = line.trim_start_matches(' ');
        if content.trim().is_empty() || content.starts_with('#') {
            continue;
        }
        let (mut keys, value) = split_line(content.trim_end()).map_err(|why| (number, why))?;
        let indent = line.len() - content.len();
        if indent == 0 {
            open.clear();
            blocks.push((keys, value));
            continue;
        }
        let level = indent / 2;
        let misplaced = (number, "the line is indented wrongly");
        let is_aligned = indent % 2 == 0 && level <= (open.len() + 1).min(MOST_LEVELS);
        if !is_aligned {
            return Err(misplaced);
        }
        open.truncate(level.saturating_sub(1));
        let (_, top) = blocks.last_mut().ok_or(misplaced)?;
        let innermost = open.iter().try_fold(top, |value, key| value.get_mut(key));
        let holder = innermost.and_then(Value::as_object_mut).ok_or(misplaced)?;
        let key = keys.pop().ok_or(misplaced)?;
        if value.is_object() {
            open.push(key.clone());
        }
        holder.insert(key, value);
    }
    Ok(blocks)
}

/// Splits a line into its keys and its value. The value is an empty mapping if the line opens one.
fn split_line(mut rest: &str) -> Result<(Vec<String>, Value), &'static str> {
    let mut keys = Vec::new();
    loop {
        let (key, after) = split_word(rest, &[' ', ',', ':'])?;
        keys.push(key);
        rest = after.trim_start_matches(' ');
        let Some(more) = rest.strip_prefix(',') else { break };
        rest = more.trim_start_matches(' ');
    }
    if rest == ":" {
        return Ok((keys, Map::new().into()));
    }
    match split_word(rest.trim_start_matches([':', ' ']), &[' '])? {
        (value, after) if after.is_empty() || after.trim_start().starts_with('#') => Ok((keys, value.into())),
        _ => Err("something follows the value"),
    }
}

/// Splits off a quoted string, or a bare word up to one of `ends`. Returns it, and the text that follows it.
fn split_word<'a>(text: &'a str, ends: &[char]) -> Result<(String, &'a str), &'static str> {
    if text.starts_with('"') {
        let mut strings = serde_json::Deserializer::from_str(text).into_iter();
        let string = strings.next().and_then(Result::ok).ok_or("a quote is not closed")?;
        return Ok((string, text.get(strings.byte_offset()..).unwrap_or_default()));
    }
    match text.split_at(text.find(ends).unwrap_or(text.len())) {
        ("", _) => Err("a key or a value is missing"),
        (word, _) if word.contains(char::is_whitespace) => {
            Err("a tab or a no-break space stands where Yarn needs a space")
        }
        (word, _) if !word.is_ascii() => Err("a word that is not ASCII needs plain quotes"),
        (word, rest) => Ok((word.into(), rest)),
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    #[test]
    fn blocks_nest_and_faults_have_their_line() {
        let source = "# c\r\n\"a@>=1 <2\", a@1:\r\n  version \"1\"\n  dependencies:\n    \"@s/b\" ^1\n  x y\n\nregistry http://h/ # c\n";
        let a = json!({ "version": "1", "dependencies": { "@s/b": "^1" }, "x": "y" });
        assert_eq!(
            json!(super::blocks(source).unwrap()),
            json!([[["a@>=1 <2", "a@1"], a], [["registry"], "http://h/"]])
        );
        for source in ["a:\n    b c", "a b\n  c d", "a:\n b c", "a:\n  b \"c", "a:\n  b", "a:\n\tb c", "a:\n  b c d"] {
            assert_eq!(super::blocks(source).unwrap_err().0, 2, "{source}");
        }
    }
}
