//! A process that waits for a download: signals, and what it is told when the download fails.

use std::os::unix::process::ExitStatusExt;

use rustix::process::Signal;
use serde_json::json;

use crate::support::*;

/// The first request for the package is never answered, and the second is.
fn stalled<'a>(sandbox: &'a Sandbox, link: &Link, timeout: u32) -> Project<'a> {
    let project =
        sandbox.npm_project("app", json!({ "node_modules/a": sandbox.npm_package("a@1.0.0", &[], json!({})) }));
    link.fail("a-1.0.0", 1, Fault::Silence);
    let project = project.via(link).with("MOCHI_FETCH_TIMEOUT", timeout);
    project.ok("install");
    project
}

fn waiting(project: &Project<'_>, words: &[&str]) -> Running {
    // A shell's background job ignores SIGINT and SIGQUIT, and its children would inherit that.
    let mut command = project.command("env");
    let child =
        Running(command.arg("--default-signal").args(words).stdout(std::process::Stdio::null()).spawn().unwrap());
    let wchan = || std::fs::read_to_string(format!("/proc/{}/wchan", child.0.id())).unwrap();
    // It passes through quick requests on its way.
    eventually("it waits", || {
        (0..10).all(|_| (std::thread::sleep(std::time::Duration::from_millis(20)), wchan()).1 == "request_wait_answer")
    });
    child
}

#[test]
fn a_fatal_signal_ends_one_waiter_and_the_others_get_the_package() {
    needs!("fuse", "node");
    let sandbox = Sandbox::new();
    let link = Link::new(sandbox.registry());
    let project = stalled(&sandbox, &link, 600);
    let (cat, node) = (["cat", "node_modules/a/index.js"], ["node", "-e", "require('a')"]);
    let (first, mut patient) = (waiting(&project, &cat), waiting(&project, &cat));
    let others = [(&cat[..], Signal::INT), (&cat, Signal::QUIT), (&node, Signal::INT), (&node, Signal::TERM)];
    let others = others.map(|(words, fatal)| (waiting(&project, words), fatal));
    for (mut waiter, fatal) in others.into_iter().chain([(first, Signal::KILL)]) {
        signal(waiter.0.id(), fatal);
        eventually("it ends", || waiter.0.try_wait().unwrap().is_some());
        assert_eq!(waiter.0.wait().unwrap().signal(), Some(fatal.as_raw()));
    }
    assert_eq!((patient.0.try_wait().unwrap(), link.count(".tgz")), (None, 1));
    // Its successor asks again.
    signal(project.pid(), Signal::KILL);
    assert!(patient.0.wait().unwrap().success());
}

#[test]
fn a_signal_that_is_handled_or_harmless_fails_no_read() {
    needs!("fuse", "python3");
    let sandbox = Sandbox::new();
    let link = Link::new(sandbox.registry());
    let project = stalled(&sandbox, &link, 600);
    // Python itself would try again after EINTR.
    let script = "import ctypes, signal, sys
for number in (signal.SIGCHLD, signal.SIGPROF, signal.SIGHUP, signal.SIGUSR1): signal.signal(number, lambda *_: None)
sys.exit(ctypes.CDLL(None).open(b'node_modules/a/index.js', 0) < 0)";
    let python = project.sh("python3 -c 'import sys; print(sys.executable)'").stdout;
    let mut reader = waiting(&project, &[python.trim(), "-c", script]);
    for harmless in [Signal::CHILD, Signal::WINCH, Signal::PROF, Signal::HUP, Signal::USR1, Signal::PIPE] {
        signal(reader.0.id(), harmless);
    }
    std::thread::sleep(std::time::Duration::from_millis(500));
    assert_eq!(reader.0.try_wait().unwrap(), None);
    signal(project.pid(), Signal::KILL);
    assert!(reader.0.wait().unwrap().success());
}

#[test]
fn a_failed_read_says_why_on_its_own_stderr_and_materialize_is_enough_for_going_offline() {
    needs!("fuse", "node");
    let sandbox = Sandbox::new();
    let link = Link::new(sandbox.registry());
    let project = stalled(&sandbox, &link, 1);
    link.fail("", usize::MAX, Fault::Silence);
    let said = project.sh("! node -e \"require('a')\"; ! cat node_modules/a/index.js 2> saved").stderr;
    for said in [said, project.read("saved")] {
        assert_says!(said, "mochi: error[M057_", "`a` 1.0.0", "`mochi materialize`");
        assert_eq!(said.matches("mochi: ").count(), 1);
    }
    link.heal();
    project.ok("materialize");
    link.fail("", usize::MAX, Fault::Silence);
    link.reset();
    project.sh("$MOCHI unmount; $MOCHI install; node -e \"require('a')\"; $MOCHI install --mode eager");
    assert_eq!(link.log().len(), 0);
}

#[test]
fn a_failed_fetch_never_lets_node_load_the_version_of_an_outer_checkout() {
    needs!("fuse", "node");
    let sandbox = Sandbox::new();
    let link = Link::new(sandbox.registry());
    let package = |id| sandbox.npm_package(id, &[], json!({}));
    let outer = sandbox.npm_project("app", json!({ "node_modules/a": package("a@1.0.0") }));
    let packages = json!({ "node_modules/a": package("a@2.0.0"), "node_modules/b": package("b@2.0.0") });
    let worktree = sandbox.npm_project("app/worktrees/next", packages).via(&link);
    link.fail("-2.0.0", usize::MAX, Fault::Status(404));
    worktree.ok("install");
    let load = |name| worktree.outcome(worktree.command("node").args(["-p", &format!("require('{name}')")]));
    for mode in modes() {
        outer.ok(&format!("install --mode {mode}"));
        let outcome = load("a");
        assert_eq!((outcome.code, outcome.stdout.as_str()), (None, ""));
        assert_says!(outcome.stderr, "`a` 2.0.0", "would load [T]/app/node_modules/a");
    }
    assert_eq!(load("b").code, Some(1), "with no other version, Node fails by itself");
    assert_says!(worktree.sh("! cat node_modules/a/index.js").stderr, "Input/output error");
    link.heal();
    eventually("it is fetched", || load("a").stdout == "a@2.0.0\n");
}
