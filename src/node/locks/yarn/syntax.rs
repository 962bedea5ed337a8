//! The syntax of Yarn 1's lock and `.yarnrc`: indented lines of keys and a value.

use std::path::Path;

use serde_json::{Map, Value};

use crate::basics::density::Syntax;
use crate::basics::text;
use crate::error::{Code, Error, Result};

const MOST_LEVELS: usize = 8;

/// What the file has at its margin. Several keys may share a value.
pub(crate) type Blocks = Vec<(Vec<String>, Value)>;

pub(crate) fn parse(path: &Path, source: &str, cure: &str) -> Result<Blocks> {
    Syntax::YAML.refuse_if_too_dense(path, source).map_err(|error| error.code(Code::NpmLockUnreadable))?;
    blocks(source).map_err(|(line, why)| {
        let (line, why) =
            text::conflict_marker(source).map_or((line, why), |line| (line, "the file has merge-conflict markers"));
        Error::new(Code::NpmLockUnreadable, format!("{}:{line}: {why}", path.display())).hint(cure)
    })
}

fn blocks(source: &str) -> Result<Blocks, (usize, &'static str)> {
    // The keys that lead from the last block to the innermost mapping.
    let (mut blocks, mut open) = (Blocks::new(), Vec::<String>::new());
    for (line, number) in source.lines().zip(1..) {
        let content = line.trim_start_matches(' ');
        if content.trim().is_empty() || content.starts_with('#') {
            continue;
        }
        let ((mut keys, value), indent) =
            (split(content.trim_end()).map_err(|why| (number, why))?, line.len() - content.len());
        if indent == 0 {
            open.clear();
            blocks.push((keys, value));
            continue;
        }
        let level = indent / 2;
        let is_in_line = indent % 2 == 0 && level <= (open.len() + 1).min(MOST_LEVELS);
        open.truncate(level.saturating_sub(1));
        let top = blocks.last_mut().map(|block| &mut block.1).filter(|_| is_in_line);
        let holder = top.and_then(|top| open.iter().try_fold(top, |value, key| value.get_mut(key))?.as_object_mut());
        let (holder, key) = holder.zip(keys.pop()).ok_or((number, "the line is indented wrongly"))?;
        open.extend(value.is_object().then(|| key.clone()));
        holder.insert(key, value);
    }
    Ok(blocks)
}

/// A line's keys and its value, which is an empty mapping if the line opens one.
fn split(mut rest: &str) -> Result<(Vec<String>, Value), &'static str> {
    let mut keys = Vec::new();
    loop {
        let (key, after) = word(rest, &[' ', ',', ':'])?;
        keys.push(key);
        rest = after.trim_start_matches(' ');
        let Some(more) = rest.strip_prefix(',') else { break };
        rest = more.trim_start_matches(' ');
    }
    if rest == ":" {
        return Ok((keys, Map::new().into()));
    }
    match word(rest.trim_start_matches([':', ' ']), &[' '])? {
        (value, after) if after.is_empty() || after.trim_start().starts_with('#') => Ok((keys, value.into())),
        _ => Err("something follows the value"),
    }
}

/// A quoted string, or a bare word up to one of `ends`; and what follows.
fn word<'a>(text: &'a str, ends: &[char]) -> Result<(String, &'a str), &'static str> {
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
