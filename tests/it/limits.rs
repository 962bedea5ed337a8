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

/// A workspace in which each member has a package of its own, and so needs a mount.
fn workspace_of(sandbox: &Sandbox, members: usize) -> Project<'_> {
    let package = sandbox.npm_package("a@1.0.0", &[], json!({}));
    let mut packages = json!({});
    for member in (0..members).map(|index| format!("m{index}")) {
        packages[format!("node_modules/{member}")] = json!({ "link": true, "resolved": member });
        packages[format!("{member}/node_modules/a")] = package.clone();
        packages[member] = json!({});
    }
    sandbox.npm_project("app", packages)
}

#[test]
fn with_too_few_descriptors_for_its_mounts_a_workspace_is_installed_eagerly() {
    needs!("fuse");
    let sandbox = Sandbox::new();
    let project = workspace_of(&sandbox, 300);
    let refusal = project.sh("ulimit -n 1024; ! $MOCHI install --mode mount").stderr;
    assert_says!(refusal, "M057_MOUNT_E001", "301 mounts", "`ulimit -n` allows 1024");
    assert_says!(project.sh("ulimit -n 1024; $MOCHI install").stderr, "installing eagerly", "`ulimit -n` allows 1024");
    assert_eq!(project.read("m299/node_modules/a/index.js"), "module.exports = 'a@1.0.0'");
    assert!(sandbox.mounts().is_empty());
}

#[test]
fn under_any_limit_on_threads_an_install_that_succeeds_can_be_read() {
    needs!("root", "unshare", "setpriv", "prlimit");
    let sandbox = Sandbox::new();
    let project = workspace_of(&sandbox, 20);
    // The limit counts all of a user's threads, so this takes a user that no other test has.
    let user = 200_000 + std::process::id();
    let output = project.sh_as(
        user,
        "for limit in 12 30 50 80 90 100 200; do
            prlimit --nproc=$limit $MOCHI install; cat m19/node_modules/a/index.js; echo
            $MOCHI clean; while [ $(grep -ls mochi /proc/[0-9]*/comm | wc -l) != 0 ]; do sleep 0.01; done
        done",
    );
    assert_eq!(output.matches("module.exports = 'a@1.0.0'").count(), 7, "{output}");
    assert_says!(output, "installing eagerly", "21 mounts would need", "`ulimit -u`", "mounted 1 package");
}

#[test]
fn a_limit_on_the_size_of_files_never_ends_the_daemon() {
    needs!("fuse");
    let sandbox = Sandbox::new();
    let project = workspace_of(&sandbox, 1);
    let write = "head -c 3000000 /dev/zero > node_modules/big";
    project.sh(&format!("(ulimit -S -f 1000; $MOCHI install); {write}; $MOCHI unmount"));
    let said =
        project.sh(&format!("(ulimit -f 1000; $MOCHI install); ! {write}; cat m0/node_modules/a/index.js")).stderr;
    assert_says!(said, "File too large");
}
