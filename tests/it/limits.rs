//! Input past a limit is refused, and a machine's limits are met by installing eagerly.

use serde_json::json;

use crate::support::*;

#[test]
fn a_lock_of_one_endless_list_is_refused_within_a_gigabyte() {
    let sandbox = Sandbox::new();
    for (file, start, item) in [
        ("pnpm-lock.yaml", "lockfileVersion: '9.0'\nx:\n- [", "0,"),
        ("pnpm-lock.yaml", "lockfileVersion: '9.0'\nx:\n", "- a\n"),
        ("yarn.lock", "# yarn lockfile v1\n", "a:\n"),
        ("bun.lock", r#"{"lockfileVersion":1,"packages":["#, r#"{"a":0},"#),
        ("package-lock.json", r#"{"lockfileVersion":3,"packages":{"#, r#""a":{},"#),
        ("mochi.lock", "version = 1\nx = [", "0,"),
    ] {
        let project = if file == "mochi.lock" { sandbox.project(file, "") } else { sandbox.folder(file) };
        if file != "mochi.lock" {
            project.write("package.json", "{}");
        }
        project.write(file, start.to_owned() + &item.repeat(20_000_000 / item.len()));
        let refusal = project.sh("ulimit -d 1000000; ! $MOCHI install --mode eager").stderr;
        assert_says!(refusal, file, "has too many values");
    }
}

#[test]
fn a_fifo_in_place_of_a_file_is_refused_and_never_opened() {
    let sandbox = Sandbox::new();
    let package = sandbox.npm_package("a@1.0.0", &[], json!({}));
    for (index, file) in [".npmrc", "../.npmrc", "package.json"].into_iter().enumerate() {
        let project = sandbox.npm_project(&format!("app{index}"), json!({ "node_modules/a": package }));
        let script = format!("rm -f {file}; mkfifo {file}; ! timeout 60 $MOCHI install --mode eager; rm {file}");
        assert_says!(project.sh(&script).stderr, "error", file.trim_start_matches("../"));
    }
    let project = sandbox.npm_project("app", json!({ "node_modules/a": package }));
    project.with("npm_config_userconfig", "/dev/null").ok("install --mode eager");
}
