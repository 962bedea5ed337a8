//! As an ordinary user, in a private mount namespace with a `/dev/fuse` of its own.

use serde_json::json;

use crate::support::*;

const NOBODY: u32 = 65534;

/// Runs `script` in a Mochi workspace that has the npm project `../web` beside it.
fn as_nobody(device_mode: &str, path_has_helper: bool, script: &str) -> String {
    let sandbox = Sandbox::new();
    let project = sandbox.project_of("app", &Package::many(2, 10));
    let files = [("a/b/c/d/e/f", "deep"), ("cli", "#!/bin/sh\necho ran $1")];
    let package = |id| sandbox.npm_package(id, &files, json!({ "bin": "cli" }));
    let member = json!({ "link": true, "resolved": "m" });
    let packages = json!({ "node_modules/a": package("a@1.0.0"), "node_modules/m": member, "m": {}, "m/node_modules/b": package("b@1.0.0") });
    sandbox.npm_project("web", packages);
    project.sh_with_device(NOBODY, device_mode, path_has_helper, script)
}

#[test]
fn an_ordinary_user_mounts_through_fusermount3() {
    needs!("root", "unshare", "setpriv");
    let script = "$MOCHI install; cat .mochi/deps/p0/id.txt; echo; grep fuse.mochi /proc/mounts
        kill -9 $($MOCHI status --json | sed -n 's/.*\"pid\": \\([0-9]*\\).*/\\1/p'); 
        cat .mochi/deps/p1/id.txt; echo; cat .mochi/daemon.log; $MOCHI clean; echo mounts: $(grep -c $PWD /proc/mounts)";
    let output = as_nobody("666", true, script);
    assert_says!(
        output,
        "mounted 2 packages",
        "p0@1.0.0",
        "ro,nosuid,nodev",
        "user_id=65534",
        "took over 1 mount",
        "p1@1.0.0",
        "mounts: 0"
    );
    assert!(!output.contains("allow_other"));
}

#[test]
fn an_ordinary_user_edits_converts_and_deletes_a_node_project() {
    needs!("root", "unshare", "setpriv");
    let script = "cd ../web; $MOCHI install; echo mounts: $(grep -c $PWD /proc/mounts)
        cd node_modules/a; echo edit >> index.js; (umask 777; exec 3> locked; echo secret >&3); chmod 555 . a; cd ../..
        for mode in eager mount; do $MOCHI install --mode $mode; stat -c %a node_modules/a node_modules/a/locked | xargs; done
        chmod 400 node_modules/a/locked; cat node_modules/a/locked node_modules/a/index.js
        chmod -R u+w node_modules/a; cd ..; rm -rf web; echo left: $(grep -c $PWD/web /proc/mounts)";
    let output = as_nobody("666", true, script);
    assert_says!(output, "mounts: 2", "secret\nmodule.exports = 'a@1.0.0'edit", "left: 0");
    assert_eq!(output.matches("555 0\n").count(), 2, "{output}");
}

#[test]
fn a_refused_mount_leaves_node_modules_as_it_was() {
    needs!("root", "unshare", "setpriv");
    let script = "cd ../web; $MOCHI install --mode eager; mkdir node_modules/.cache; find node_modules > ../before
        $MOCHI install --mode mount || echo exit $?; $MOCHI install; find node_modules | diff - ../before && echo same";
    assert_says!(as_nobody("666", false, script), "M057_MOUNT_E001", "exit 1", "up to date", "same");
}

#[test]
fn a_refused_mount_falls_back_with_one_line() {
    needs!("root", "unshare", "setpriv");
    for (device_mode, has_setuid_helper, cause) in [("600", true, "/dev/fuse"), ("666", false, "not permitted")] {
        let script = "$MOCHI install --mode mount || echo exit $?; $MOCHI install; cat .mochi/deps/p0/id.txt; $MOCHI status --json";
        let output = as_nobody(device_mode, has_setuid_helper, script);
        assert_says!(output, "M057_MOUNT_E001", "exit 1", "p0@1.0.0", "\"mode\": \"eager\"");
        let reasons: Vec<_> = output.lines().filter(|line| line.starts_with("installing eagerly")).collect();
        assert!(matches!(reasons[..], [line] if line.contains(cause)), "{output}");
    }
}

#[test]
fn an_ordinary_users_mount_looks_after_itself() {
    needs!("root", "unshare", "setpriv");
    let script = "cd ../web; pid() { $MOCHI status --json | sed -n 's/.*\"pid\": \\([0-9]*\\).*/\\1/p'; }
        lose() { kill $(pid); while grep -q $PWD /proc/mounts; do sleep 0.01; done; }
        $MOCHI install; exec 3>> node_modules/a/index.js; kill -9 $(pid); echo one >&3
        cp $MOCHI ../newer; ../newer install; echo two >&3; exec 3>&-; cat node_modules/a/index.js
        lose; m/node_modules/.bin/b again; $MOCHI status --all
        lose; $MOCHI service install; $MOCHI service start
        mv ../registry ../gone; $MOCHI pkg cache clean; $MOCHI unmount; $MOCHI mount; cat m/node_modules/b/cli || mv ../gone ../registry
        lose; chmod 0 /dev/fuse; node_modules/.bin/a eagerly; cat node_modules/a/index.js";
    let output = as_nobody("666", true, script);
    assert_says!(
        output,
        "ran again",
        "mount pid ",
        "mounted [T]/web",
        "mochi: error[M057_",
        "installing eagerly",
        "ran eagerly"
    );
    assert_eq!(output.matches("one\ntwo\n").count(), 2, "{output}");
}

#[test]
fn an_ordinary_users_wait_ends_at_a_fatal_signal_and_at_no_other() {
    needs!("root", "unshare", "setpriv");
    let silent = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let script = format!(
        "cd ../web; $MOCHI install --registry http://{}/
        wait_in() {{ \"$@\" & for _ in $(seq 10); do
            until grep -q request_wait /proc/$!/wchan; do sleep 0.01; done; sleep 0.02; done; }}
        wait_in bash -c 'trap : USR1; read line < node_modules/a/index.js'; patient=$!; kill -USR1 $!; kill -WINCH $!
        for fatal in TERM KILL; do wait_in cat node_modules/a/index.js; kill -$fatal $!; wait $! || echo exit $?; done
        cat /proc/$patient/wchan",
        silent.local_addr().unwrap()
    );
    assert_says!(as_nobody("666", true, &script), "exit 143", "exit 137", "request_wait");
}

#[test]
fn another_users_mount_can_be_neither_asked_nor_taken_down() {
    needs!("root", "setpriv");
    let sandbox = Sandbox::new();
    let project = sandbox.project_of("app", &Package::many(1, 10));
    project.sh("$MOCHI install; chmod 755 ..; chmod 666 .mochi/lock; cp $MOCHI ../mochi");
    let as_nobody = |command| project.sh(&format!("! setpriv --reuid nobody ../mochi {command} 2>&1")).stdout;
    assert_says!(as_nobody("status"), "M057_MOUNT_E002", "another user (uid 0)");
    assert_says!(as_nobody("unmount"), "M057_MOUNT_E003", "sudo umount");
    assert_eq!(project.read_dep("p0/id.txt"), "p0@1.0.0");
}

#[test]
fn other_users_read_the_mount_only_if_allowed() {
    needs!("root", "setpriv");
    let sandbox = Sandbox::new();
    let project = sandbox.project_of("app", &Package::many(1, 10));
    let read = "chmod 755 ..; setpriv --reuid nobody cat .mochi/deps/p0/id.txt 2>&1 || true";
    project.ok("install");
    assert_says!(project.sh(read).stdout, "Permission denied");
    project.ok("install --allow-other");
    assert_eq!(project.sh(read).stdout, "p0@1.0.0");
}

#[test]
fn another_user_cannot_hold_a_projects_lock() {
    needs!("root", "setpriv", "flock");
    let sandbox = Sandbox::new();
    let project = sandbox.project_of("app", &Package::many(1, 10));
    project.sh("$MOCHI install --mode eager; chmod 755 ..; ! setpriv --reuid nobody flock .mochi/lock true");
    let hold_as_nobody = |mode: &str| {
        project.sh(&format!("chmod {mode} .mochi/lock"));
        let words = ["--reuid", "nobody", "flock", "--no-fork", ".mochi/lock", "sleep", "600"];
        let holder = Running(project.command("setpriv").args(words).spawn().unwrap());
        eventually("it is held", || std::fs::File::open(project.path(".mochi/lock")).unwrap().try_lock().is_err());
        holder
    };
    // Earlier releases left it readable.
    let _reader = hold_as_nobody("644");
    project.ok("install --mode eager");
    let _writer = hold_as_nobody("666");
    assert_says!(project.fails("install --mode eager"), ".mochi/lock is held by", "another user (uid 65534)");
}

#[test]
fn a_store_that_another_user_can_fill_is_refused() {
    needs!("root");
    let sandbox = Sandbox::new();
    let project = sandbox.project_of("app", &Package::many(1, 10));
    project.ok("materialize");
    for (change, cause) in [("chmod 777", "written by other users"), ("chown nobody", "another user (uid 65534)")] {
        project.sh(&format!("chmod 700 $MOCHI_HOME/store; {change} $MOCHI_HOME/store"));
        for command in ["install --mode mount", "install --mode eager", "materialize", "run true"] {
            assert_says!(project.fails(command), "M057_CACHE_E004", cause);
        }
        project.ok("clean");
    }
}

#[test]
fn a_sandbox_that_hides_the_socket_uses_the_mount_and_leaves_it_alone() {
    needs!("root", "unshare");
    let sandbox = Sandbox::new();
    let project =
        sandbox.npm_project("app", json!({ "node_modules/a": sandbox.npm_package("a@1.0.0", &[], json!({})) }));
    project.ok("install");
    let (pid, open) = (project.pid(), std::fs::File::open(project.path("node_modules/a/index.js")).unwrap());
    for namespaces in ["--mount", "--mount --pid --fork --mount-proc"] {
        let inside =
            |script: &str| project.sh(&format!("unshare {namespaces} sh -ec 'mount -t tmpfs none ../run; {script}'"));
        for command in ["status", "install", "install --mode eager", "mount", "unmount", "clean"] {
            assert_says!(inside(&format!("! $MOCHI {command}")).stderr, "M057_MOUNT_E002", "out of reach");
        }
        assert_eq!(inside("$MOCHI run -- cat node_modules/a/index.js").stdout, "module.exports = 'a@1.0.0'");
    }
    assert_eq!(project.pid(), pid);
    assert_eq!(std::io::read_to_string(open).unwrap(), "module.exports = 'a@1.0.0'");

    // A socket that is gone for everyone is no sandbox's doing.
    project.sh("rm -r ../run/*; $MOCHI install");
    assert_ne!(project.pid(), pid);
}

#[test]
fn after_a_change_of_group_the_cause_of_the_refusal_is_named() {
    needs!("root", "setpriv");
    let sandbox = Sandbox::new();
    let project =
        sandbox.npm_project("app", json!({ "node_modules/a": sandbox.npm_package("a@1.0.0", &[], json!({})) }));
    project.ok("install");
    let in_group = |script: &str| project.sh(&format!("setpriv --regid 100 --clear-groups sh -ec '{script}'")).stderr;
    for script in ["! $MOCHI install", "! $MOCHI run -- true", "$MOCHI status"] {
        assert_says!(in_group(script), "cannot be read from this shell", "`newgrp`");
    }
    in_group("$MOCHI unmount; $MOCHI install; cat node_modules/a/index.js");
    project.sh("$MOCHI install --mode eager; cat node_modules/a/index.js");
}
