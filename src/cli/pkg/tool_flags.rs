//! Lets the flags of a project's own tool stand among mochi's, as in `mochi pkg add left-pad --filter web --offline`.
//!
//! The parser has no way to pass on flags that it does not know. So where it has met one, the command line is sorted and
//! parsed again: mochi's own flags first, then `--`, and then all other words in their order.

use std::ffi::OsString;

use clap::error::ErrorKind;
use clap::{Arg, Command};

use crate::error::{Error, Result};

/// The commands of `pkg` that a project's own tool carries out.
const PASSING_ON: [&str; 5] = ["add", "remove", "update", "why", "tree"];

/// Returns the sorted command line, or `None` if the error is not one that sorting mends.
pub(in crate::cli) fn set_tool_flags_apart(
    error: &clap::Error,
    mut top: Command,
    words: Vec<OsString>,
) -> Option<Vec<OsString>> {
    if error.kind() != ErrorKind::UnknownArgument {
        return None;
    }
    // Building gives each command the global flags.
    top.build();
    let mut words = words.into_iter();
    let mut ours = Vec::from_iter(words.next());
    let mut theirs = Vec::new();
    let mut path = Vec::new();
    let mut command = &top;
    while let Some(word) = words.next() {
        let text = word.to_string_lossy().into_owned();
        if text == "--" {
            theirs.extend(words.by_ref());
        } else if let Some((flag, has_value)) = own_flag(command, &text) {
            ours.push(word);
            if flag.get_action().takes_values() && !has_value {
                ours.extend(words.next());
            }
        } else if command.has_subcommands() {
            command = command.find_subcommand(&text)?;
            path.push(text);
            ours.push(word);
        } else {
            theirs.push(word);
        }
    }
    let passes_on = matches!(&path[..], [group, name] if group == "pkg" && PASSING_ON.contains(&name.as_str()));
    passes_on.then(|| [ours, vec!["--".into()], theirs].concat())
}

/// The flag of `command` that a word is, and whether the word has the flag's value in it.
fn own_flag<'a>(command: &'a Command, word: &str) -> Option<(&'a Arg, bool)> {
    let (name, has_value) = word.split_once('=').map_or((word, false), |(name, _)| (name, true));
    let is_it = |flag: &&Arg| {
        flag.get_long().is_some_and(|long| name == format!("--{long}"))
            || flag.get_short().is_some_and(|short| name == format!("-{short}"))
    };
    Some((command.get_arguments().find(is_it)?, has_value))
}

/// Refuses the flags that were set apart, in a project that has no other tool to take them.
pub(super) fn refuse(words: &[String]) -> Result<()> {
    match words.iter().find(|word| word.starts_with('-')) {
        Some(flag) => Err(Error::usage(format!("unexpected argument `{flag}`")).hint("`--help` lists the flags")),
        None => Ok(()),
    }
}
