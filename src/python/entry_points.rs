//! Reads the commands in a wheel's `entry_points.txt`, and words the scripts that launch them.

use std::collections::BTreeMap;

use crate::plan::path::is_component;

/// The longest `#!` line, with its end, that every kernel reads whole.
const LONGEST_SHEBANG: usize = 127;

/// A function that a command calls.
#[derive(Debug, PartialEq)]
pub(super) struct EntryPoint<'a> {
    module: &'a str,
    /// A name in the module, perhaps with attributes after it.
    function: &'a str,
}

/// Whether the text is Python names joined by dots. Nothing else can be put in a script as it is.
fn is_dotted_name(text: &str) -> bool {
    text.split('.').all(|name| !name.is_empty() && name.chars().all(|c| c.is_alphanumeric() || c == '_' || c == '-'))
}

/// Lists the commands by their names. The error is a line that is not one.
pub(super) fn commands(text: &str) -> Result<BTreeMap<&str, EntryPoint<'_>>, &str> {
    let mut commands = BTreeMap::new();
    let mut is_in_scripts = false;
    for line in text.lines().map(str::trim).filter(|line| !line.is_empty() && !line.starts_with(['#', ';'])) {
        if let Some(section) = line.strip_prefix('[') {
            is_in_scripts = ["console_scripts", "gui_scripts"].contains(&section.trim_end_matches(']').trim());
        } else if is_in_scripts {
            let (name, target) = line.split_once('=').ok_or(line)?;
            // The extras that may follow in brackets have no effect.
            let (module, function) = target.split('[').next().and_then(|target| target.split_once(':')).ok_or(line)?;
            let [name, module, function] = [name, module, function].map(str::trim);
            if !is_component(name) || !is_dotted_name(module) || !is_dotted_name(function) {
                return Err(line);
            }
            commands.insert(name, EntryPoint { module, function });
        }
    }
    Ok(commands)
}

/// The lines, without the last end, by which a script is run with the interpreter at `python`.
pub(super) fn shebang(python: &str) -> String {
    let plain = format!("#!{python}");
    if plain.len() < LONGEST_SHEBANG && !python.contains(char::is_whitespace) {
        return plain;
    }
    // The shell runs the second line. To Python, that and the third are a string.
    format!("#!/bin/sh\n'''exec' '{}' \"$0\" \"$@\"\n' '''", python.replace('\'', "'\"'\"'"))
}

impl EntryPoint<'_> {
    /// The command's script. It has the very bytes that uv writes, so that the two environments can be compared.
    pub(super) fn launcher(&self, shebang: &str) -> String {
        let Self { module, function } = self;
        let imported = function.split('.').next().unwrap_or(function);
        format!(
            r#"{shebang}
# -*- coding: utf-8 -*-
import sys
from {module} import {imported}
if __name__ == "__main__":
    if sys.argv[0].endswith("-script.pyw"):
        sys.argv[0] = sys.argv[0][:-11]
    elif sys.argv[0].endswith(".exe"):
        sys.argv[0] = sys.argv[0][:-4]
    sys.exit({function}())
"#
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_two_sections_of_scripts_are_commands() {
        let text = "[pytest11]\nx = y\n\n[console_scripts]\r\n# note\n a = m.n : f.g [extra]\n[gui_scripts]\nb=m:f\n";
        let expected =
            [("a", EntryPoint { module: "m.n", function: "f.g" }), ("b", EntryPoint { module: "m", function: "f" })];
        assert_eq!(commands(text), Ok(expected.into()));
    }

    #[test]
    fn a_command_can_neither_leave_its_folder_nor_add_code() {
        for line in ["../a = m:f", "a = m:f;import os", "a = m import x:f", "a = m", "a", ".. = m:f"] {
            assert_eq!(commands(&format!("[console_scripts]\n{line}")), Err(line));
        }
    }
}
