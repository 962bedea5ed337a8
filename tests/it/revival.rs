//! A mount that is lost without the user's asking, and what brings it back.

use rustix::process::Signal;
use serde_json::json;

use crate::support::*;

fn mounted<'a>(sandbox: &'a Sandbox, folder: &str) -> Project<'a> {
    let tool = sandbox.npm_package(
        "tool@1.0.0",
        &[("cli", "#!/bin/sh\nprintf '[%s]' \"$@\"; cat; exit 3")],
        json!({ "bin": "cli" }),
    );
    let scripts = json!({ "test": "node -p \"require('tool')\"" });
    let root = json!({ "scripts": scripts, "dependencies": { "tool": "1" } });
    let project =
        sandbox.npm_project(folder, json!({ "": root, "node_modules/tool": tool })).home(&format!("home of {folder}"));
    project.ok("install");
    project
}

/// What a restart does, with the signal that it starts with or as a power cut.
fn lose(sandbox: &Sandbox, project: &Project<'_>, is_clean: bool) {
    let pid = project.pid();
    if is_clean {
        signal(pid, Signal::TERM);
    } else {
        sandbox.kill_all();
        project.sh("fusermount3 -uz node_modules");
    }
    eventually("it is gone", || !is_alive(pid) && !project.path("node_modules/tool").exists());
}

#[test]
fn any_bin_mounts_again_and_then_runs() {
    needs!("fuse", "npm");
    let sandbox = Sandbox::new();
    let project = mounted(&sandbox, "app");
    project.sh("echo '; // edit' >> node_modules/tool/index.js");
    let stranger = project.clone().with("MOCHI_HOME", "").with("MOCHI_REGISTRY", "");
    let commands = [
        ("echo in | node_modules/.bin/tool --help -q 'a b' || echo $?", "[--help][-q][a b]in\n3\n"),
        ("npx tool x || true", "[x]"),
        ("npm -s test", "tool@1.0.0\n"),
        ("for i in 1 2 3 4 5 6; do node_modules/.bin/tool x & done; wait", "[x][x][x][x][x][x]"),
    ];
    for (index, (command, expected)) in commands.into_iter().enumerate() {
        lose(&sandbox, &project, index % 2 == 0);
        let output = stranger.sh(command);
        assert_eq!((output.stdout.as_str(), sandbox.mounts().len()), (expected, 1), "{}", output.stderr);
    }
    assert!(project.read("node_modules/tool/index.js").contains("edit") && !sandbox.root.join(".cache/mochi").exists());
    // This time the user has asked.
    assert_eq!(project.sh("$MOCHI unmount; ls -A node_modules").stdout, ".mochi-edits\n");
    // A shell runs the stub where the program's path is not fit for a `#!` line.
    project.sh("cp $MOCHI \"../it's here\"; \"../it's here\" mount");
    lose(&sandbox, &project, true);
    assert_eq!(stranger.sh("node_modules/.bin/tool 'a b' || true").stdout, "[a b]");
}

#[test]
fn what_npm_has_installed_meanwhile_is_left_to_it() {
    needs!("fuse", "npm");
    let sandbox = Sandbox::new();
    let link = Link::new(sandbox.registry());
    let project = mounted(&sandbox, "app").with("npm_config_registry", &link.url);
    crate::support::npm::offer(
        &sandbox,
        &link,
        "tool@1.0.0",
        &[("cli", "#!/bin/sh\necho ran")],
        json!({ "bin": { "tool": "cli" } }),
    );
    lose(&sandbox, &project, true);
    assert_eq!(
        project.sh("rm package-lock.json; npm -s install --no-audit; npm -s test; npx tool").stdout,
        "tool@1.0.0\nran\n"
    );
    assert!(sandbox.mounts().is_empty());
}

#[test]
fn the_service_mounts_what_was_lost_and_forgets_what_was_deleted() {
    needs!("fuse", "systemd-analyze");
    let sandbox = Sandbox::new();
    let [lost, unmounted, deleted, live] = ["a lost", "b", "c", "d"].map(|name| mounted(&sandbox, name));
    lose(&sandbox, &lost, true);
    unmounted.ok("unmount");
    deleted.sh("rm -r $PWD");
    let anywhere = sandbox.folder("anywhere");
    let all = || {
        Vec::from_iter(
            anywhere.json("status --all").as_array().unwrap().iter().map(|it| format!("{} {}", it["path"], it["mode"])),
        )
    };
    assert_eq!(all(), [r#""[T]/a lost" "none""#, r#""[T]/b" "none""#, r#""[T]/d" "mount""#]);
    assert_eq!(anywhere.ok("service start").stderr, "mounted [T]/a lost\n");
    assert_eq!(sandbox.mounts(), [live.path("node_modules"), lost.path("node_modules")]);
    assert_says!(
        lost.read("node_modules/tool/index.js") + &anywhere.ok("status --all").stdout,
        "tool@1",
        format!("pid {}, ", lost.pid())
    );
    assert!(
        lost.in_home("store").exists() && anywhere.json("status --all")[0]["memory_bytes"].as_u64() > Some(1 << 20)
    );
    assert_eq!(snapshot::files(sandbox.root.join(".local/state/mochi")).len(), 3);

    let script = "cp $MOCHI './100% $é'; './100% $é' service install 2> /dev/null; cd ../.config/systemd/user
        systemd-analyze --user verify default.target.wants/mochi.service 2>&1; grep Exec mochi.service";
    assert_eq!(anywhere.sh(script).stdout, "ExecStart=-\"[T]/anywhere/100%% $\\xc3\\xa9\" service start\n");
    assert_eq!(anywhere.sh("$MOCHI service uninstall; find ../.config ! -type d").stdout, "");
}

#[test]
fn a_daemon_that_lacks_a_token_sends_none_and_takes_it_from_the_next_command() {
    needs!("fuse");
    for lender in ["cat node_modules/a/index.js", "$MOCHI status"] {
        let sandbox = Sandbox::new();
        let link = Link::new(sandbox.registry());
        link.inject(|seen| (seen.authorization.as_deref() != Some("Bearer secret")).then_some(Fault::Status(401)));
        let a = sandbox.npm_package("a@1.0.0", &[], json!({}));
        let service = sandbox.npm_project("app", json!({ "node_modules/a": a })).with("MOCHI_REGISTRY", "");
        service.write(".npmrc", format!("registry={}\n{}:_authToken=${{NPM_TOKEN}}\n", link.url, &link.url[5..]));
        let shell = service.clone().with("NPM_TOKEN", "secret");
        shell.ok("install");
        sandbox.kill_all();
        service.sh("fusermount3 -uz node_modules; $MOCHI service start");

        assert_says!(service.sh("! cat node_modules/a/index.js").stderr, "refer to the unset NPM_TOKEN");
        assert_eq!(service.json("status")["missing_variables"], json!(["NPM_TOKEN"]));
        assert!(link.log().iter().all(|seen| seen.authorization.is_none()));
        shell.sh(lender);
        assert_eq!(service.read("node_modules/a/index.js"), "module.exports = 'a@1.0.0'");
        assert_eq!(service.json("status")["missing_variables"], json!([]));
    }
}
