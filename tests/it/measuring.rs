//! `mochi pkg bench` and `--trace`.

use std::collections::BTreeSet;

use serde_json::{Value, json};

use crate::support::*;

#[test]
fn a_doctored_baseline_fails_the_benchmark() {
    let sandbox = Sandbox::new();
    let project = sandbox.folder("app");
    let bench = "pkg bench resolve 500-pkg-warm-resolve --baseline old.json --report new.json";
    let baseline =
        |ms| json!({ "scenarios": { "500-pkg-warm-resolve": { "p50_ms": ms, "p95_ms": ms, "p99_ms": ms } } });
    assert_says!(project.fails(bench), "old.json cannot be used");
    project.write("old.json", baseline(0.001).to_string());
    assert_says!(project.fails(bench), "M057_PERF_E001", "500-pkg-warm-resolve: +");
    project.sh("mv new.json old.json");
    assert_says!(
        project.ok(&format!("{bench} --threshold 1000 --fixture-dir ../kept")).stdout,
        "p99",
        "500-pkg-warm-resolve",
        "%"
    );
    project.ok("-C ../kept/500-pkg-warm-resolve/project pkg lock --check");
}

fn spans(project: &Project<'_>, file: &str) -> BTreeSet<String> {
    let events: Vec<Value> = serde_json::from_str(&project.read(file)).unwrap();
    events.iter().filter(|event| event["ph"] == "e").map(|event| event["name"].as_str().unwrap().to_owned()).collect()
}

#[test]
fn traces_have_the_solver_the_fetcher_and_the_filesystem() {
    let sandbox = Sandbox::new();
    sandbox.publish(&[
        Package::new("a@1.0.0"),
        Package::new("a@1.1.0").needs("b", "1"),
        Package::new("b@1.0.0").needs("absent", "1"),
    ]);
    let link = Link::new(sandbox.registry());
    let project = sandbox.project("app", "a = '1'").with("MOCHI_REGISTRY", link.url.replace("//", "//user:secret@"));
    project.sh("$MOCHI materialize --trace first.json; $MOCHI pkg lock --trace second.json");
    let expected =
        "fetch.dual_hash fetch.extract fetch.http lockfile.write solver.backtrack solver.decide solver.propagate";
    assert_eq!(spans(&project, "first.json"), expected.split(' ').map(str::to_owned).collect());
    assert!(spans(&project, "second.json").contains("lockfile.canonical_check"));
    assert!(!project.read("first.json").contains("secret"));
    if has("fuse") {
        project.sh("$MOCHI install; $MOCHI install --trace t; $MOCHI run -- cat .mochi/deps/a/id.txt; $MOCHI unmount");
        assert!(
            ["fs.lookup", "fs.read", "fs.readlink"].iter().all(|name| spans(&project, "t.daemon.json").contains(*name))
        );
    }
}
