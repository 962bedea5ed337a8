//! Tells whether a run of `find` deletes all of a mount, with no test that could spare anything.

use std::ffi::OsString;
use std::path::Path;

use super::Command;
use crate::basics::process::Process;

/// The starting points of `find START… [-depth] [-mindepth 1] -delete`. `None` for any other command.
fn parse(arguments: &[OsString]) -> Option<Vec<&str>> {
    let words: Vec<&str> = arguments.iter().skip(1).map(|word| word.to_str()).collect::<Option<_>>()?;
    let (starts, expression) = words.split_at(words.iter().position(|word| word.starts_with(['-', '!', '(']))?);
    let expression = Vec::from_iter(expression.iter().copied().filter(|word| *word != "-depth"));
    let spares_nothing = matches!(expression[..], ["-delete"] | ["-mindepth", "1", "-delete"]);
    spares_nothing.then(|| if starts.is_empty() { vec!["."] } else { starts.to_vec() })
}

/// Returns the command of a `find` that deletes like `rm -r`, and `None` for any other.
pub(super) fn classify(process: Process, arguments: &[OsString], mount: &Path) -> Option<Command> {
    // A starting point may be emptied and left there, so none may be inside the mount.
    let is_inside = |start: &&str| {
        process.resolve(Path::new(start)).canonicalize().is_ok_and(|start| start != mount && start.starts_with(mount))
    };
    if parse(arguments)?.iter().any(is_inside) {
        return None;
    }
    Some(Command::Rm { may_prompt: false })
}
