//! The examples in `--help`, shell completions, and `docs/cli.md`.

use clap::{Command, CommandFactory};

use crate::error::Result;

/// Each begins with the command that it belongs to.
const EXAMPLES: &[&str] = &[
    "install --mode eager --omit dev",
    "follow --off",
    "doctor --compare",
    "materialize typescript --push",
    "run test -- --watch",
    "status --json",
    "mount --foreground",
    "unmount -C ../other",
    "clean -C ../other",
    "diff left-pad",
    "reset left-pad",
    "unplug left-pad",
    "service install",
    "service uninstall",
    "service start",
    "profile save lint",
    "resolve --dry-run --json",
    "pack --to /srv/registry",
    "pack-status --json",
    "completions bash",
    "pkg init",
    "pkg add @acme/csv@2",
    "pkg remove @acme/csv",
    "pkg lock --check",
    "pkg update @acme/csv",
    "pkg tree --depth 1",
    "pkg why @acme/csv",
    "pkg publish --dry-run",
    "pkg yank @acme/csv@2.5.1 --reason broken",
    "pkg registry init /srv/registry",
    "pkg registry serve /srv/registry --port 8000",
    "pkg cache size --json",
    "pkg cache show",
    "pkg cache verify",
    "pkg cache gc --max-size=5GB --dry-run",
    "pkg cache prune --older-than=60d",
    "pkg cache clean --dry-run",
    "pkg audit blobs",
    "pkg bench resolve --baseline old.json --report new.json",
];

pub(super) fn command() -> Command {
    with_examples(super::Cli::command(), "")
}

fn with_examples(command: Command, path: &str) -> Command {
    if command.has_subcommands() {
        return command.mut_subcommands(|below| {
            let path = format!("{path}{} ", below.get_name());
            with_examples(below, &path)
        });
    }
    match EXAMPLES.iter().find(|example| example.starts_with(path) || **example == path.trim_end()) {
        Some(example) => command.after_help(format!("Example: mochi {example}")),
        None => command,
    }
}

pub(super) fn completions(shell: clap_complete::Shell) -> Result<()> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut command(), "mochi", &mut script);
    super::output::verbatim(&script)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sections(command: &Command, path: &str) -> String {
        if command.has_subcommands() {
            let shown = command.get_subcommands().filter(|below| !below.is_hide_set());
            return shown.map(|below| sections(below, &format!("{path} {}", below.get_name()))).collect();
        }
        let help = command.clone().bin_name(path).disable_help_flag(true).render_help().to_string();
        assert!(help.contains("Example: "), "`{path}` has no example");
        format!("\n## {path}\n\n```text\n{help}```\n")
    }

    #[test]
    fn every_example_parses() {
        for example in EXAMPLES {
            command().try_get_matches_from(["mochi"].into_iter().chain(example.split(' '))).unwrap();
        }
    }

    #[test]
    #[cfg_attr(feature = "profile", ignore = "the reference is of the default build")]
    fn the_reference_is_current() {
        let help = command().bin_name("mochi").render_help();
        let page =
            format!("# Commands\n\nGenerated from `--help`.\n\n```text\n{help}```\n{}", sections(&command(), "mochi"));
        let path = concat!(env!("CARGO_MANIFEST_DIR"), "/docs/cli.md");
        if std::env::var("INSTA_UPDATE").as_deref() == Ok("always") {
            std::fs::write(path, &page).unwrap();
        }
        assert!(
            std::fs::read_to_string(path).unwrap() == page,
            "rewrite docs/cli.md with `INSTA_UPDATE=always cargo test`"
        );
    }
}
