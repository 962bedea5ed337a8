//! Real npm projects, against npm itself.

use crate::support::npm::reference;
use crate::support::snapshot::assert_same;
use crate::support::*;

#[test]
#[ignore = "needs node and npm's registry; run with --include-ignored"]
fn real_tools_run_through_the_mount_from_an_empty_store() {
    needs!("fuse", "node", "npm");
    let (sandbox, link) = (Sandbox::new(), Link::new(reference("webapp").mirror));
    let project = sandbox.fixture("webapp", "app").with("MOCHI_REGISTRY", "");
    project.ok(&format!("install --registry {}", link.url));
    assert_eq!(link.log().len(), 0);
    assert_eq!(project.sh("node server.cjs").stdout, "ok\n");
    assert!(link.bytes() < 2_000_000, "{} bytes", link.bytes());
    for command in ["tsc", "eslint src", "vitest run", "vite build"] {
        project.sh(&format!("node_modules/.bin/{command}"));
    }
    assert!(project.path("dist/index.html").exists());
    let status = project.json("status");
    assert!(status["crawler"].is_null() && status["fetched"].as_u64() < Some(400), "{status}");
}

#[test]
#[ignore = "needs node and npm's registry; run with --include-ignored"]
fn node_modules_matches_npm_ci_in_both_modes() {
    needs!("node", "npm");
    for name in ["odd-packages", "webapp"] {
        let (sandbox, reference) = (Sandbox::new(), reference(name));
        let link = Link::new(&reference.mirror);
        let mut expected = snapshot(reference.project.join("node_modules"));
        expected.remove(".package-lock.json").unwrap();
        for mode in modes() {
            let project = sandbox.fixture(name, mode).via(&link).home(&format!("home-{mode}"));
            project.ok(&format!("install --mode {mode}"));
            assert_same(&snapshot(project.path("node_modules")), &expected);
        }
    }
}
