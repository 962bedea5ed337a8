//! Real npm projects, against npm itself.

use crate::support::npm::reference;
use crate::support::snapshot::{assert_same, packages};
use crate::support::*;

/// The folders of the hidden lockfile, each with its version.
fn listed(project: &std::path::Path) -> Vec<String> {
    let bytes = std::fs::read(project.join("node_modules/.package-lock.json")).unwrap();
    let hidden: serde_json::Value = serde_json::from_slice(&bytes).unwrap();
    hidden["packages"].as_object().unwrap().iter().map(|(path, entry)| format!("{path} {}", entry["version"])).collect()
}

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
        let expected = packages(reference.project.join("node_modules"));
        for mode in modes() {
            let project = sandbox.fixture(name, mode).via(&link).home(&format!("home-{mode}"));
            project.ok(&format!("install --mode {mode}"));
            assert_same(&packages(project.path("node_modules")), &expected);
            assert_eq!(listed(&project.root), listed(&reference.project));
        }
    }
}

#[test]
#[ignore = "needs node and npm's registry; run with --include-ignored"]
fn npm_and_deleters_leave_a_large_project_lazy() {
    needs!("fuse", "node", "npm", "git");
    let (sandbox, link) = (Sandbox::new(), Link::new(reference("webapp").mirror));
    let project = sandbox.fixture("webapp", "app").via(&link);
    project.sh(&format!("echo node_modules > .gitignore; {COMMIT}"));
    project.sh("$MOCHI install; git clean -xfdq; $MOCHI install; rm -r node_modules; $MOCHI install; npm ls --all");
    assert_eq!(link.count(".tgz"), 0);
    let small = sandbox.npm_package("small@1.0.0", &[], serde_json::json!({}));
    project.sh("npm install --offline --no-audit --ignore-scripts ../registry/small/-/small-1.0.0.tgz; $MOCHI install");
    assert_says!(project.read("package-lock.json"), small["integrity"]);
    assert!(link.count(".tgz") <= 80, "{} packages", link.count(".tgz"));
}
