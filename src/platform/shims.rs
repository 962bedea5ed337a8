//! Writes *shims*, the scripts that stand in for a command's link, and quotes words for the shells that run them.
//!
//! Windows does not read `#!` lines, so a shim names the interpreter that its target's first line asks for.

/// The shims for a POSIX shell, `cmd.exe` and PowerShell, in the order of `BIN_SUFFIXES`. `target` is the path of the
/// file to run, relative to the shims, and `start` is the beginning of that file.
pub(crate) fn shims(target: &str, start: &[u8]) -> [String; 3] {
    let (variables, words) = interpreter(start);
    [
        sh_shim(target, &variables, &words),
        batch_shim(target, &variables, &words),
        powershell_shim(target, &variables, &words),
    ]
}

fn sh_shim(target: &str, variables: &[(String, String)], words: &[String]) -> String {
    let exports: String = variables.iter().map(|(name, value)| format!("export {name}={}\n", for_sh(value))).collect();
    let program = command_prefix(words, for_sh);
    let target = for_sh(target);
    format!("#!/bin/sh\n{exports}exec {program}\"$(dirname \"$0\")\"/{target} \"$@\"\n")
}

fn batch_shim(target: &str, variables: &[(String, String)], words: &[String]) -> String {
    let set = |(name, value): &(String, String)| format!("@SET {}\r\n", for_batch(&format!("{name}={value}")));
    let sets: String = variables.iter().map(set).collect();
    let program = command_prefix(words, for_batch);
    let target = target.replace('/', "\\").replace('%', "%%");
    // With `.JS` in PATHEXT, the interpreter's name could mean a script of that name in the working folder.
    format!("@SETLOCAL\r\n@SET PATHEXT=%PATHEXT:;.JS;=;%\r\n{sets}@{program}\"%~dp0{target}\" %*\r\n")
}

fn powershell_shim(target: &str, variables: &[(String, String)], words: &[String]) -> String {
    let sets: String =
        variables.iter().map(|(name, value)| format!("$env:{name}={}\n", for_powershell(value))).collect();
    // Every word is quoted, since PowerShell would split a bare flag at a dot.
    let program: String = words.iter().map(|word| for_powershell(word) + " ").collect();
    let call = format!("& {program}(Join-Path $PSScriptRoot {}) @args", for_powershell(target));
    format!("{sets}if ($MyInvocation.ExpectingInput) {{ $input | {call} }} else {{ {call} }}\nexit $LASTEXITCODE\n")
}

/// Spells the interpreter's words with a space after each, and quotes those that are not plain.
fn command_prefix(words: &[String], quote: fn(&str) -> String) -> String {
    let is_plain = |word: &str| word.chars().all(|c| c.is_ascii_alphanumeric() || "-_=./".contains(c));
    let spell = |word: &String| if is_plain(word) { word.clone() } else { quote(word) };
    words.iter().map(|word| spell(word) + " ").collect()
}

/// Quotes text as one word for a POSIX shell.
pub(crate) fn for_sh(text: &str) -> String {
    format!("'{}'", text.replace('\'', "'\\''"))
}

/// Quotes text as one word in a batch file.
fn for_batch(text: &str) -> String {
    format!("\"{}\"", text.replace('%', "%%").replace('"', "\"\""))
}

/// Quotes text as one word for PowerShell. That takes typographic quotes for plain ones, so they are doubled too.
pub(crate) fn for_powershell(text: &str) -> String {
    let doubled = text.chars().flat_map(|c| std::iter::repeat_n(c, if "'‘’‚‛".contains(c) { 2 } else { 1 }));
    format!("'{}'", String::from_iter(doubled))
}

/// Parses the `#!` line at the start of a file. Returns the variables that it sets, and the name of its program
/// followed by the flags. Both are empty if there is no such line.
pub(crate) fn interpreter(start: &[u8]) -> (Vec<(String, String)>, Vec<String>) {
    let text = String::from_utf8_lossy(start);
    let line = text.strip_prefix("#!").and_then(|rest| rest.split(['\r', '\n']).next()).unwrap_or_default();
    // `env -S` reads quotes as a shell does.
    let words = shlex::split(line).unwrap_or_else(|| line.split_whitespace().map(str::to_owned).collect());
    let base = |word: &str| word.rsplit('/').next().unwrap_or(word).to_owned();
    let mut words = words.into_iter().skip_while(|word| word == "-S" || base(word) == "env").peekable();
    let mut variables = Vec::new();
    while let Some(word) = words.next_if(|word| word.contains('=')) {
        let is_name = |name: &str| !name.is_empty() && name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_');
        if let Some((name, value)) = word.split_once('=')
            && is_name(name)
        {
            variables.push((name.into(), value.into()));
        }
    }
    let program = words.next().map(|program| base(&program));
    (variables, program.into_iter().chain(words).collect())
}

/// Quotes one argument of a command that `cmd.exe` starts. A batch file has its arguments parsed a second time, so they
/// are escaped twice for one.
#[cfg(any(windows, test))]
pub(super) fn quote_for_cmd(argument: &str, is_for_batch: bool) -> String {
    let mut quoted = String::from('"');
    // The number of backslashes just before this character. They are doubled only where a quote follows them.
    let mut slashes = 0;
    for c in argument.chars().map(|c| if c == '\n' { ' ' } else { c }) {
        if c == '"' {
            quoted.extend(std::iter::repeat_n('\\', slashes + 1));
        }
        quoted.push(c);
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
        let line = b"#!/usr/bin/env -S A='1 &' node --import tsx/esm $(x)%\r\n";
        let [shell, batch, power] = shims("../a/it's 100%.js", line);
        let command = r#"exec node --import tsx/esm '$(x)%' "$(dirname "$0")"/'../a/it'\''s 100%.js' "$@""#;
        assert_eq!(shell, format!("#!/bin/sh\nexport A='1 &'\n{command}\n"));
        let command = r#"@node --import tsx/esm "$(x)%%" "%~dp0..\a\it's 100%%.js" %*"#;
        assert!(batch.ends_with(&format!("\n@SET \"A=1 &\"\r\n{command}\r\n")), "{batch}");
        assert!(power.starts_with("$env:A='1 &'\n"));
        assert!(
            power
                .contains("& 'node' '--import' 'tsx/esm' '$(x)%' (Join-Path $PSScriptRoot '../a/it''s 100%.js') @args")
        );
        assert!(shims("a.exe", b"MZ")[1].ends_with("\n@\"%~dp0a.exe\" %*\r\n"));
    }

    #[test]
    fn arguments_stay_text_in_cmd() {
        assert_eq!(quote_for_cmd(r#"a&b\"c\"#, false), r#"^"a^&b\\\^"c\\^""#);
        assert_eq!(quote_for_cmd("%x", true), r#"^^^"^^^%x^^^""#);
    }
}
