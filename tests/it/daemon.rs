//! The daemon's life: signals, stale mounts, changed locks, deleted and moved projects.

use std::io::Read;
use std::os::unix::fs::MetadataExt;

use rustix::process::Signal;
use serde_json::json;

use crate::support::*;

#[test]
fn any_command_repairs_a_daemon_that_was_killed_with_its_supervisor() {
    needs!("fuse");
    let sandbox = Sandbox::new();
    let project = sandbox.project_of("app", &Package::many(5, 10));
    project.ok("install");
    for (index, command) in ["status", "install", "mount", "run -- true", "materialize p0"].iter().enumerate() {
        sandbox.kill_all();
        assert_eq!(
            std::fs::read(project.dep(&format!("p{index}/id.txt"))).unwrap_err().kind(),
            std::io::ErrorKind::NotConnected
        );
        project.ok(command);
        assert_eq!(
            (project.read_dep(&format!("p{index}/id.txt")), sandbox.mounts().len()),
            (format!("p{index}@1.0.0"), 1)
        );
    }
    sandbox.kill_all();
    project.ok("clean");
    assert!(sandbox.mounts().is_empty() && std::fs::read_dir(sandbox.root.join("run")).unwrap().count() == 0);
}

#[test]
fn status_mounts_again_after_a_restart() {
    needs!("root", "unshare");
    let sandbox = Sandbox::new();
    let project = sandbox.project_of("app", &Package::many(1, 10));
    project.ok("install");
    signal(project.pid(), Signal::TERM);
    eventually("it unmounts", || sandbox.mounts().is_empty());
    assert_eq!(project.json("status")["mode"], "none");
    assert_says!(project.sh(&crate::healing::after_a_restart("status")).stdout, "mode      mount");
    assert_eq!(project.read_dep("p0/id.txt"), "p0@1.0.0");
}

#[test]
fn sigterm_stops_it_cleanly_in_the_foreground_too() {
    needs!("fuse");
    let sandbox = Sandbox::new();
    let project = sandbox.project_of("app", &Package::many(1, 10));
    let mut foreground = Running(project.mochi("mount --foreground -q").spawn().unwrap());
    eventually("it serves", || project.json("status")["pid"] == foreground.0.id());
    assert_eq!(project.read_dep("p0/id.txt"), "p0@1.0.0");
    let folder = std::fs::read_dir(sandbox.root.join("run")).unwrap().next().unwrap().unwrap().path();
    assert_eq!([&folder, &folder.join("control")].map(|path| path.metadata().unwrap().mode() & 0o777), [0o700, 0o600]);
    signal(foreground.0.id(), Signal::TERM);
    assert!(foreground.0.wait().unwrap().success() && sandbox.mounts().is_empty() && !folder.exists());
}

#[test]
fn it_keeps_no_pipe_or_folder_of_its_parent() {
    needs!("fuse");
    let sandbox = Sandbox::new();
    let project = sandbox.project_of("app", &Package::many(1, 10));
    assert_says!(
        project.sh("echo \"$(timeout 30 sh -c '$MOCHI install 2>&1 7>&1 | cat')\"").stdout,
        "mounted 1 package"
    );
    let pid = project.pid();
    assert_eq!(std::fs::read_link(format!("/proc/{pid}/cwd")).unwrap().to_str(), Some("/"));
    assert_eq!(rustix::process::getsid(rustix::process::Pid::from_raw(pid as i32)).unwrap().as_raw_pid(), pid as i32);
    project.sh(&format!("! ls -l /proc/{pid}/fd | grep pipe:"));
}

#[test]
fn a_changed_lock_is_applied_while_files_are_open() {
    needs!("fuse");
    let sandbox = Sandbox::new();
    let package = |id, files| sandbox.npm_package(id, files, json!({}));
    let kept = package("kept@1.0.0", &[]);
    let project = sandbox.npm_project("app", json!({ "node_modules/a": package("a@1.0.0", &[("x", "old")]), "node_modules/kept": kept, "node_modules/gone": kept }));
    project.ok("install");
    let inode = |path| project.path(path).metadata().unwrap().ino();
    let (pid, old, same) = (project.pid(), inode("node_modules/a/index.js"), inode("node_modules/kept/index.js"));
    let mut open = std::fs::File::open(project.path("node_modules/a/x")).unwrap();
    assert!(
        !project.dep("node_modules/@s").exists()
            && project.sh("ls .mochi/deps/node_modules").stdout == "a\ngone\nkept\n"
    );
    let stamp = project.read(".mochi/stamp");

    project.npm_lock(json!({ "node_modules/a": package("a@2.0.0", &[("x/y", "new")]), "node_modules/kept": kept, "node_modules/@s/new": kept }));
    project.ok("install");
    assert_eq!((project.pid(), inode("node_modules/kept/index.js")), (pid, same));
    assert!(
        inode("node_modules/a/index.js") != old
            && inode("node_modules/a/index.js") < 1 << 53
            && project.read(".mochi/stamp") != stamp
    );
    assert_eq!(
        project.sh("ls .mochi/deps/node_modules node_modules/@s/new/ | xargs; cat node_modules/a/x/y").stdout,
        ".mochi/deps/node_modules: @s a kept node_modules/@s/new/: index.js package.json\nnew"
    );
    let mut text = String::new();
    open.read_to_string(&mut text).unwrap();
    assert_eq!((text.as_str(), project.path("node_modules/gone").exists()), ("old", false));
}

#[test]
fn deleting_a_mochi_workspace_downloads_nothing_and_ends_the_daemon() {
    needs!("fuse", "git");
    let sandbox = Sandbox::new();
    let link = Link::new(sandbox.registry());
    let mut packages = Package::many(30, 10);
    packages[0] = packages[0].clone().needs("p1", "1");
    let first = sandbox.project_of("first", &packages).via(&link);
    first.ok("materialize p0");
    let store = snapshot(first.in_home("store/extracted"));
    for (name, prepare, delete) in [
        ("rm", "true", "rm -rf ../rm"),
        ("listed", "true", "ls .mochi/deps/; rm -r .mochi"),
        ("clean", COMMIT, "git clean -xfdn; test -L .mochi/deps/p0; git clean -xfdq"),
        ("ignored", COMMIT, "git clean -Xfdq"),
    ] {
        let project = first.checkout(name);
        project.sh(prepare);
        project.ok("install");
        let pid = project.pid();
        link.reset();
        project.sh(delete);
        eventually("the daemon leaves", || !is_alive(pid));
        assert!(link.log().is_empty() && sandbox.mounts().is_empty() && !project.path(".mochi").exists());
    }
    assert_eq!(snapshot(first.in_home("store/extracted")), store);
}

#[test]
fn binaries_run_files_map_and_descriptors_stay_bounded() {
    needs!("fuse", "python3");
    let sandbox = Sandbox::new();
    let package =
        (0..2000).fold(Package::new("tool@1.0.0"), |package, n| package.file(&format!("f/{n}"), n.to_string()));
    let project = sandbox.project_of("app", &[package.file("echo.sh", std::fs::read("/bin/echo").unwrap())]);
    project.sh("ulimit -n 1024; $MOCHI install");
    let script = format!(
        "import mmap, os, resource
resource.setrlimit(resource.RLIMIT_NOFILE, (4096, 4096))
files = [open(f'.mochi/deps/tool/f/{{n}}', 'rb') for n in range(2000)]
assert all(mmap.mmap(f.fileno(), 0, prot=mmap.PROT_READ)[:] == b'%d' % n for n, f in enumerate(files))
print(len(os.listdir('/proc/{}/fd')) < 64)",
        project.pid()
    );
    assert_eq!(
        project.with("SCRIPT", script).sh("python3 -c \"$SCRIPT\"; .mochi/deps/tool/echo.sh ran").stdout,
        "True\nran\n"
    );
}

#[test]
fn odd_paths_moves_and_racing_installs_give_one_daemon() {
    needs!("fuse");
    let sandbox = Sandbox::new();
    let project = sandbox.project_of(&format!("a b,é/{}/app", "deep".repeat(60)), &Package::many(2, 10));
    project.sh(
        "for i in 1 2 3 4 5 6 7 8; do $MOCHI install & pids=\"$pids $!\"; done; for pid in $pids; do wait $pid; done",
    );
    assert_eq!((sandbox.daemons().len(), sandbox.mounts().len()), (1, 1));
    let (pid, moved) = (project.pid(), sandbox.folder("moved"));
    std::fs::rename(&project.root, &moved.root).unwrap();
    moved.depend("p1 = \"1\"");
    moved.ok("install");
    assert_eq!((moved.pid(), moved.read_dep("p1/id.txt"), moved.dep("p0").exists()), (pid, "p1@1.0.0".into(), false));
    moved.ok("unmount");
    assert!(sandbox.mounts().is_empty());
}

#[test]
fn another_binary_replaces_the_daemon_and_open_files_outlive_that() {
    needs!("fuse");
    let sandbox = Sandbox::new();
    let project = sandbox.project_of("app", &Package::many(1, 10));
    project.sh("cp $MOCHI ../old; ../old install");
    let (old, mut open, mut text) =
        (project.pid(), std::fs::File::open(project.dep("p0/id.txt")).unwrap(), String::new());
    project.ok("install");
    open.read_to_string(&mut text).unwrap();
    drop(open);
    eventually("the old daemon leaves", || !is_alive(old));
    assert!(project.pid() != old && text == project.read_dep("p0/id.txt") && sandbox.mounts().len() == 1);
}

#[test]
fn the_log_is_bounded_and_junk_on_the_socket_is_ignored() {
    needs!("fuse");
    let sandbox = Sandbox::new();
    let project = sandbox.project_of("app", &Package::many(1, 10));
    project.write(".mochi/daemon.log", "x".repeat(600_000));
    project.ok("install");
    let socket = std::fs::read_dir(sandbox.root.join("run")).unwrap().next().unwrap().unwrap().path().join("control");
    let mut junk = std::os::unix::net::UnixStream::connect(socket).unwrap();
    std::io::Write::write_all(&mut junk, b"\xff{\"op\":").unwrap();
    assert_eq!(project.json("status")["mode"], "mount");
    eventually("the log rotates", || {
        project.path(".mochi/daemon.log").metadata().is_ok_and(|metadata| metadata.len() < 10_000)
    });
}
