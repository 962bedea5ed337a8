//! The scripts that stand in for a `.bin` link on Windows, and quoting for `cmd.exe`.

/// For a POSIX shell, `cmd.exe` and PowerShell, in the order of `BIN_SUFFIXES`. `target` is
/// relative to the shims, and `start` is the beginning of that file.
pub(super) fn shims(target: &str, start: &[u8]) -> [String; 3] {
    let words = interpreter(start).iter().map(|word| format!("{word} ")).collect::<String>();
    let (batch, power) = (target.replace('/', "\\").replace('%', "%%"), target.replace('\'', "''"));
    let power = format!("& {words}(Join-Path $PSScriptRoot '{power}') @args");
    [
        format!("#!/bin/sh\nexec {words}\"$(dirname \"$0\")\"/'{}' \"$@\"\n", target.replace('\'', "'\\''")),
        // Or else `node` could mean a `node.js` in the working folder.
        format!("@SETLOCAL\r\n@SET PATHEXT=%PATHEXT:;.JS;=;%\r\n@{words}\"%~dp0{batch}\" %*\r\n"),
        format!("if ($MyInvocation.ExpectingInput) {{ $input | {power} }} else {{ {power} }}\nexit $LASTEXITCODE\n"),
    ]
}

/// The program of a `#!` line, and its flags. Words that would need quoting are left out.
fn interpreter(start: &[u8]) -> Vec<String> {
    let text = String::from_utf8_lossy(start);
    let line = text.strip_prefix("#!").and_then(|rest| rest.lines().next()).unwrap_or_default();
    let mut words = line
        .split_whitespace()
        .map(|word| if word.starts_with('/') { word.rsplit('/').next().unwrap_or(word) } else { word });
    let program = words.find(|word| !matches!(*word, "env" | "-S") && !word.contains('='));
    let is_plain = |word: &&str| word.chars().all(|c| c.is_ascii_alphanumeric() || "-_=.".contains(c));
    program.into_iter().chain(words).take_while(is_plain).map(str::to_owned).collect()
}

/// One argument of a command that `cmd.exe` starts. A batch file has it parsed a second time.
pub(super) fn quote_for_cmd(argument: &str, is_for_batch: bool) -> String {
    let (mut quoted, mut slashes) = (String::from('"'), 0);
    for c in argument.chars().map(|c| if c == '\n' { ' ' } else { c }) {
        // Backslashes count only before a quote.
        quoted.extend(std::iter::repeat_n('\\', if c == '"' { slashes + 1 } else { 0 }).chain([c]));
        slashes = if c == '\\' { slashes + 1 } else { 0 };
    }
    quoted.extend(std::iter::repeat_n('\\', slashes).chain(['"']));
    let carets = if is_for_batch { "^^^" } else { "^" };
    quoted.chars().map(|c| if " !%^&()<>|\"".contains(c) { format!("{carets}{c}") } else { c.into() }).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_shim_names_the_interpreter_and_keeps_the_path_text() {
        let [shell, batch, power] = shims("../a/it's 100%.js", b"#!/usr/bin/env -S A=1 node --x $(bad)\r\n");
        assert!(shell.ends_with("exec node --x \"$(dirname \"$0\")\"/'../a/it'\\''s 100%.js' \"$@\"\n"));
        assert!(batch.ends_with("\n@node --x \"%~dp0..\\a\\it's 100%%.js\" %*\r\n"));
        assert!(power.contains("& node --x (Join-Path $PSScriptRoot '../a/it''s 100%.js') @args"));
        assert!(shims("a.exe", b"MZ")[1].ends_with("\n@\"%~dp0a.exe\" %*\r\n"));
    }

    #[test]
    fn arguments_stay_text_in_cmd() {
        assert_eq!(quote_for_cmd(r#"a&b\"c\"#, false), r#"^"a^&b\\\^"c\\^""#);
        assert_eq!(quote_for_cmd("%x", true), r#"^^^"^^^%x^^^""#);
    }
}
