//! The scripts that stand in for a `.bin` link, and quoting for `cmd.exe`.

/// For a POSIX shell, `cmd.exe` and PowerShell, in the order of `BIN_SUFFIXES`. `target` is
/// relative to the shims, and `start` is the beginning of that file.
pub(crate) fn shims(target: &str, start: &[u8]) -> [String; 3] {
    let (variables, words) = interpreter(start);
    let each = |quote: fn(&str) -> String| -> String {
        let is_plain = |word: &str| word.chars().all(|c| c.is_ascii_alphanumeric() || "-_=./".contains(c));
        words.iter().map(|word| if is_plain(word) { word.clone() } else { quote(word) } + " ").collect()
    };
    let set = |line: fn(&str, &str) -> String| -> String {
        variables.iter().map(|(name, value)| line(name, value)).collect()
    };
    // PowerShell would split a bare flag at a dot.
    let power_words = words.iter().map(|word| for_powershell(word) + " ").collect::<String>();
    let power = format!("& {power_words}(Join-Path $PSScriptRoot {}) @args", for_powershell(target));
    [
        format!(
            "#!/bin/sh\n{}exec {}\"$(dirname \"$0\")\"/{} \"$@\"\n",
            set(|name, value| format!("export {name}={}\n", for_sh(value))),
            each(for_sh),
            for_sh(target)
        ),
        // Or else `node` could mean a `node.js` in the working folder.
        format!(
            "@SETLOCAL\r\n@SET PATHEXT=%PATHEXT:;.JS;=;%\r\n{}@{}\"%~dp0{}\" %*\r\n",
            set(|name, value| format!("@SET {}\r\n", for_batch(&format!("{name}={value}")))),
            each(for_batch),
            target.replace('/', "\\").replace('%', "%%")
        ),
        format!(
            "{}if ($MyInvocation.ExpectingInput) {{ $input | {power} }} else {{ {power} }}\nexit $LASTEXITCODE\n",
            set(|name, value| format!("$env:{name}={}\n", for_powershell(value)))
        ),
    ]
}

pub(crate) fn for_sh(text: &str) -> String {
    format!("'{}'", text.replace('\'', "'\\''"))
}

fn for_batch(text: &str) -> String {
    format!("\"{}\"", text.replace('%', "%%").replace('"', "\"\""))
}

/// It takes typographic quotes for plain ones.
pub(crate) fn for_powershell(text: &str) -> String {
    let doubled = text.chars().flat_map(|c| std::iter::repeat_n(c, if "'‘’‚‛".contains(c) { 2 } else { 1 }));
    format!("'{}'", String::from_iter(doubled))
}

/// The variables that a `#!` line sets, and its program with the flags.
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
        variables
            .extend(word.split_once('=').filter(|it| is_name(it.0)).map(|(name, value)| (name.into(), value.into())));
    }
    (variables, words.next().map(|program| base(&program)).into_iter().chain(words).collect())
}

/// One argument of a command that `cmd.exe` starts. A batch file has it parsed a second time.
#[cfg(any(windows, test))]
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
