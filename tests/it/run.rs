//! `mochi run`.

use std::os::unix::process::ExitStatusExt;

use rustix::process::Signal;

use crate::support::*;

#[test]
fn it_installs_first_and_passes_on_status_and_signals() {
    for mode in modes() {
        let sandbox = Sandbox::new();
        let project = sandbox.project_of("app", &Package::many(1, 10)).with("MOCHI_MODE", mode);
        let shell = |script| {
            let mut command = project.mochi("run -- sh -c");
            command.arg(script);
            command
        };
        let outcome = project.outcome(&mut shell("cat .mochi/deps/p0/id.txt; exit 7"));
        assert_eq!(
            (outcome.code, outcome.stdout.as_str(), project.json("status")["mode"].as_str()),
            (Some(7), "p0@1.0.0", Some(mode))
        );
        assert_eq!(shell("kill -TERM $$").status().unwrap().signal(), Some(15));
        assert_eq!(project.outcome(&mut project.mochi("run -- no-such-program")).code, Some(127));

        let mut running = Running(
            shell("trap 'exit 42' TERM; touch ready; for i in $(seq 600); do sleep 0.05; done").spawn().unwrap(),
        );
        eventually("the command starts", || project.path("ready").exists());
        signal(running.0.id(), Signal::TERM);
        assert_eq!(running.0.wait().unwrap().code(), Some(42));
    }
}

#[test]
fn it_explains_a_fetch_that_failed_meanwhile() {
    needs!("fuse");
    let sandbox = Sandbox::new();
    let link = Link::new(sandbox.registry());
    let project = sandbox.project_of("app", &Package::many(1, 10)).via(&link);
    link.fail("blobs/", usize::MAX, Fault::Status(404));
    // The second run meets the remembered failure, and makes no request of its own.
    for _ in 0..2 {
        assert_says!(
            project.fails("run -- cat .mochi/deps/p0/id.txt"),
            "Input/output error",
            "M057_BLOB_E007",
            "`p0` 1.0.0"
        );
    }
    assert_eq!(project.ok("run -- true").stderr, "");
}
