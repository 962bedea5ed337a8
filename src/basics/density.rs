//! Refuses a text that would take too much memory to parse.
//!
//! A file's size says little about that: `[{},{},…]` takes a hundred times its bytes, and a real lock about ten. Each
//! value comes with some punctuation, so counting the punctuation gives an upper bound before anything is built.

use std::path::Path;

use bytesize::ByteSize;

use crate::error::{Error, Result};

const MOST_MEMORY: u64 = 800_000_000;

/// A format's marks of punctuation, each with the most bytes that its parser was measured to take for one.
pub(crate) struct Syntax(&'static [(&'static [u8], u16)]);

impl Syntax {
    pub(crate) const JSON: Self = Self(&[(b"{", 1200), (b"[", 200), (b",", 100)]);
    /// This also serves for locks that are not quite YAML, but have the same marks.
    pub(crate) const YAML: Self = Self(&[(b"{[:,", 750), (b"\n", 200), (b"-?&*!", 100)]);
    pub(crate) const TOML: Self = Self(&[(b".={", 1100), (b"[", 400), (b",", 200)]);

    /// Fails if parsing `text` could take more than [`MOST_MEMORY`]. `path` names the file in the error.
    pub(crate) fn refuse_if_too_dense(&self, path: &Path, text: &str) -> Result<()> {
        let mut costs = [0; 256];
        for &(marks, cost) in self.0 {
            for &mark in marks {
                costs[usize::from(mark)] = cost;
            }
        }
        let most_needed: u64 = text.bytes().map(|byte| u64::from(costs[usize::from(byte)])).sum();
        if most_needed <= MOST_MEMORY {
            return Ok(());
        }
        Err(Error::other(format!("{} has too many values", path.display()))
            .detail(format_args!("reading it could take more than {} of memory", ByteSize(MOST_MEMORY).display().si()))
            .hint("check that it is the file you meant"))
    }
}
