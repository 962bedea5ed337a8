//! Reads the text files that people write, however their editor saved them, and helps to word what is wrong in one.
//!
//! UTF-8 and UTF-16 of either byte order are understood, with or without a byte-order mark.

use std::io::Read;
use std::path::Path;

use bytesize::ByteSize;

use crate::basics::density::Syntax;
use crate::basics::disk::{self, IfFound};
use crate::error::{Error, Result};

/// The most bytes that a manifest or a file of settings may have.
pub(crate) const MAX_MANIFEST: u64 = 4 << 20;
/// The most bytes that a lock may have.
pub(crate) const MAX_LOCK: u64 = 128 << 20;

/// Reads a file of at most `limit` bytes as text, without a byte-order mark. Returns `None` if it does not exist.
pub(crate) fn read(path: &Path, limit: u64) -> Result<Option<String>> {
    read_with(path, limit, decode)
}

/// Reads a manifest or a file of settings that is about to be parsed as TOML, and refuses one that would take too much
/// memory to parse. Returns `None` if it does not exist.
pub(crate) fn read_toml(path: &Path) -> Result<Option<String>> {
    let text = read(path, MAX_MANIFEST)?;
    Syntax::TOML.refuse_if_too_dense(path, text.as_deref().unwrap_or_default())?;
    Ok(text)
}

/// Reads a file of a tool that lets a stray byte pass. Each line may have its own encoding. Returns `None` if the file
/// does not exist.
pub(crate) fn read_leniently(path: &Path, limit: u64) -> Result<Option<String>> {
    read_with(path, limit, decode_leniently)
}

fn read_with(path: &Path, limit: u64, decode: fn(Vec<u8>) -> Result<String, usize>) -> Result<Option<String>> {
    let Some(file) = disk::open_regular(path).if_found()? else {
        return Ok(None);
    };
    let too_big = || {
        Error::other(format!("{} is larger than {}", path.display(), ByteSize(limit)))
            .hint("check that it is the file you meant")
    };
    let size = file.metadata()?.len();
    if size > limit {
        return Err(too_big());
    }
    let mut bytes = Vec::with_capacity(size as usize + 1);
    if file.take(limit + 1).read_to_end(&mut bytes)? as u64 > limit {
        return Err(too_big());
    }
    decode(bytes).map(Some).map_err(|line| {
        Error::other(format!("{}:{line}: the text is not UTF-8 or UTF-16", path.display()))
            .hint("save the file as UTF-8")
    })
}

/// Decodes UTF-8 or UTF-16. The error is the number of the line with the first bad character.
pub(crate) fn decode(bytes: Vec<u8>) -> Result<String, usize> {
    decode_characters(bytes).map(with_line_feeds)
}

/// Turns each CR into an LF if the text has no LF, since some old editors end lines with CR alone.
fn with_line_feeds(text: String) -> String {
    if text.contains('\n') { text } else { text.replace('\r', "\n") }
}

/// Decodes text in which a byte that is not UTF-8 becomes U+FFFD. The error is the number of a line that has a NUL and
/// is not UTF-16.
pub(crate) fn decode_leniently(bytes: Vec<u8>) -> Result<String, usize> {
    let mut text = if bytes.contains(&0) {
        decode_line_by_line(&bytes)?
    } else {
        String::from_utf8(bytes).unwrap_or_else(|error| String::from_utf8_lossy(error.as_bytes()).into())
    };
    let marks_length = text.len() - text.trim_start_matches('\u{feff}').len();
    text.drain(..marks_length);
    Ok(with_line_feeds(text))
}

/// Decodes each line in the encoding that its first bytes suggest. A file can mix them: PowerShell's `>>` appends
/// UTF-16 to any file, and `echo >>` appends plain bytes to UTF-16.
fn decode_line_by_line(mut rest: &[u8]) -> Result<String, usize> {
    let mut text = String::new();
    let mut number = 0;
    while !rest.is_empty() {
        number += 1;
        // If the line is UTF-16, this reads one of its code units in the right byte order.
        let unit: Option<fn([u8; 2]) -> u16> = match rest {
            [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => Some(u16::from_le_bytes),
            [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => Some(u16::from_be_bytes),
            _ => None,
        };
        let end = match unit {
            Some(unit) => rest.as_chunks().0.iter().position(|&pair| unit(pair) == 0x0a).map(|at| 2 * at + 2),
            None => rest.iter().position(|&byte| byte == b'\n').map(|at| at + 1),
        };
        let (line, after) = rest.split_at(end.unwrap_or(rest.len()));
        match unit {
            Some(unit) => text += decode_utf16(line, unit).map_err(|_| number)?.trim_start_matches('\u{feff}'),
            None if line.contains(&0) => return Err(number),
            None => text += &String::from_utf8_lossy(line),
        }
        rest = after;
    }
    Ok(text)
}

/// Decodes a whole text in the encoding that its first bytes suggest, and drops a byte-order mark.
fn decode_characters(mut bytes: Vec<u8>) -> Result<String, usize> {
    match bytes[..] {
        [0xff, 0xfe, ..] => return decode_utf16(&bytes[2..], u16::from_le_bytes),
        [0xfe, 0xff, ..] => return decode_utf16(&bytes[2..], u16::from_be_bytes),
        // No format read here can start with a NUL, so this is UTF-16 without its mark.
        [1..=0x7f, 0, ..] => return decode_utf16(&bytes, u16::from_le_bytes),
        [0, 1..=0x7f, ..] => return decode_utf16(&bytes, u16::from_be_bytes),
        [0xef, 0xbb, 0xbf, ..] => {
            bytes.drain(..3);
        }
        _ => {}
    }
    String::from_utf8(bytes).map_err(|error| {
        let good = &error.as_bytes()[..error.utf8_error().valid_up_to()];
        good.split(|&byte| byte == b'\n').count()
    })
}

/// Decodes UTF-16, whose byte order `unit` knows. The error is the number of the first line that has a NUL or a broken
/// character.
fn decode_utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, usize> {
    let (pairs, rest) = bytes.as_chunks::<2>();
    let mut text = String::with_capacity(pairs.len());
    for c in char::decode_utf16(pairs.iter().map(|&pair| unit(pair))) {
        match c {
            Ok(c) if c != '\0' => text.push(c),
            _ => return Err(text.split('\n').count()),
        }
    }
    if rest.is_empty() { Ok(text) } else { Err(text.split('\n').count()) }
}

/// The number of the line with the first merge-conflict marker.
pub(crate) fn conflict_marker(text: &str) -> Option<usize> {
    let is_marker = |line: &str| line.starts_with("<<<<<<<") || line.starts_with(">>>>>>>");
    text.lines().position(is_marker).map(|index| index + 1)
}

/// Looks for what git or an editor may have left that explains a syntax error at `offset`. Returns the number of its
/// line, and words for it.
pub(crate) fn unseen_cause(text: &str, offset: usize) -> Option<(usize, &'static str)> {
    if let Some(line) = conflict_marker(text) {
        return Some((line, "the file has merge-conflict markers"));
    }
    let (line, _) = position(text, offset);
    let has_no_break_space = text.lines().nth(line - 1).is_some_and(|line| line.contains('\u{a0}'));
    has_no_break_space.then_some((line, "a no-break space stands where a plain one is needed"))
}

/// The line and column, from 1, of a byte offset.
pub(crate) fn position(text: &str, offset: usize) -> (usize, usize) {
    let before = text.get(..offset).unwrap_or(text);
    let line = before.rsplit('\n').next().unwrap_or_default();
    (before.split('\n').count(), line.chars().count() + 1)
}

/// The candidate that `word` is most likely a misspelling of.
pub(crate) fn nearest<'a>(word: &str, candidates: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let word: String = word.chars().take(100).flat_map(char::to_lowercase).collect();
    candidates
        .into_iter()
        .map(|candidate| (strsim::damerau_levenshtein(&word, candidate), candidate))
        .filter(|(distance, _)| *distance <= word.len().div_ceil(3))
        .min()
        .map(|(_, candidate)| candidate)
}

/// Spells a number with its noun: `1 package`, `2 packages`.
pub(crate) fn count(number: usize, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_encoding_gives_the_same_text() {
        let text = "a = \"é\"\n";
        let wide = |unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect::<Vec<_>>();
        for bytes in [
            [b"\xef\xbb\xbf", text.as_bytes()].concat(),
            [vec![0xff, 0xfe], wide(u16::to_le_bytes)].concat(),
            [vec![0xfe, 0xff], wide(u16::to_be_bytes)].concat(),
            wide(u16::to_le_bytes),
            wide(u16::to_be_bytes),
        ] {
            assert_eq!(decode_leniently(bytes.clone()).as_deref(), Ok(text));
            assert_eq!(decode(bytes).as_deref(), Ok(text));
        }
    }

    #[test]
    fn a_lenient_reading_takes_each_line_as_it_comes() {
        let read = |bytes: &[u8]| decode_leniently(bytes.to_vec());
        assert_eq!(read(b"# caf\xe9\na\0=\0\r\0\n\0b=\n\xff\xfec\0").as_deref(), Ok("# caf\u{fffd}\na=\r\nb=\nc"));
        // The first line had no end, so where the second starts is a guess.
        assert_eq!(read(b"\n\na=1b\0=\0\n\0"), Err(3));
    }

    #[test]
    fn a_code_page_is_refused_with_its_line() {
        assert_eq!(decode(b"a\nb\xe9\n".to_vec()), Err(2));
    }
}
