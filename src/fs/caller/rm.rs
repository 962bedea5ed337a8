//! Tells whether a run of `rm` is certain to remove all that it lists.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use super::Command;
use crate::basics::process::Process;

#[derive(Debug, Default, PartialEq)]
struct Options<'a> {
    is_recursive: bool,
    is_forced: bool,
    is_interactive: bool,
    operands: Vec<&'a OsStr>,
}

/// Parses the arguments of `rm`. Returns `None` for another program, or for an option that is not known to be harmless.
fn parse(arguments: &[OsString]) -> Option<Options<'_>> {
    let (program, arguments) = arguments.split_first()?;
    if Path::new(program).file_name()? != "rm" {
        return None;
    }
    let mut options = Options::default();
    let mut arguments = arguments.iter().map(OsString::as_os_str);
    while let Some(argument) = arguments.next() {
        let letters: &[u8] = match argument.as_bytes() {
            b"--" => {
                options.operands.extend(&mut arguments);
                break;
            }
            b"--recursive" => b"r",
            b"--force" => b"f",
            b"--verbose" | b"--one-file-system" | b"--preserve-root" | b"--no-preserve-root" => b"",
            [b'-', letters @ ..] if !letters.is_empty() => letters,
            _ => {
                options.operands.push(argument);
                continue;
            }
        };
        // Of `-f`, `-i` and `-I`, the last counts.
        for letter in letters {
            match letter {
                b'r' | b'R' => options.is_recursive = true,
                b'f' | b'i' | b'I' => {
                    options.is_forced = *letter == b'f';
                    options.is_interactive = *letter == b'i';
                }
                b'v' => {}
                _ => return None,
            }
        }
    }
    Some(options)
}

/// Whether an operand has the form `link/`. Given that, `rm` empties the folder that the link leads to, and
/// leaves that folder there.
fn is_link_with_a_slash(process: Process, operand: &OsStr) -> bool {
    let path = Path::new(operand).components().as_path();
    operand.as_bytes().ends_with(b"/") && process.resolve(path).is_symlink()
}

/// Returns the command of an `rm` that removes all that it lists, and `None` for any other.
pub(super) fn classify(process: Process, arguments: &[OsString]) -> Option<Command> {
    let options = parse(arguments)?;
    if !options.is_recursive || options.is_interactive {
        return None;
    }
    if options.operands.iter().any(|operand| is_link_with_a_slash(process, operand)) {
        return None;
    }
    Some(Command::Rm { may_prompt: !options.is_forced && process.may_read_a_terminal() })
}

#[cfg(test)]
mod tests {
    use super::super::words;
    use super::*;

    #[test]
    fn only_a_recursive_rm_that_asks_nothing_is_a_deleter() {
        let is_deleter = |line: &str| classify(Process(std::process::id()), &words(line)).is_some();
        for line in ["rm -r a", "/bin/rm a -Rfv", "rm -i -rf a", "rm --recursive --force -- -i", "rm -Ir a"] {
            assert!(is_deleter(line), "{line}");
        }
        for line in ["rm -d a", "rm -f a", "rm -rfi a", "rm -- -r a", "rm -r --interactive a", "find -r a"] {
            assert!(!is_deleter(line), "{line}");
        }
        assert!(is_deleter("rm -r /proc/self/task/") && !is_deleter("rm -r /proc/self/cwd/"));
    }
}
