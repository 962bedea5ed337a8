//! The commands of `pkg` pass the flags of a project's own tool on to it.

use serde_json::{Value, json};

use crate::support::npm::{offer, with_npm};
use crate::support::tools::{BUN, PNPM, YARN_1, YARN_4};
use crate::support::*;

fn dependencies(project: &Project<'_>, manifest: &str) -> Value {
    serde_json::from_str::<Value>(&project.read(manifest)).unwrap()["dependencies"].clone()
}

#[test]
fn npm_gets_the_flags_that_mochi_does_not_know() {
    needs!("npm");
    let sandbox = Sandbox::new();
    let link = Link::new(sandbox.registry());
    offer(&sandbox, &link, "a@1.0.0", &[], json!({}));
    let project = with_npm(&sandbox, &link, "app");
    project.write("package.json", r#"{ "name": "app", "workspaces": ["web"] }"#);
    project.write("web/package.json", r#"{ "name": "web", "version": "1.0.0" }"#);
    project.sh("npm install --package-lock-only");

    assert_eq!(project.ok("-C . pkg add --filter web a -q --exact").stderr, "");
    assert_eq!(dependencies(&project, "web/package.json"), json!({ "a": "1.0.0" }));
    assert_eq!(project.json("pkg why a")[0]["version"], "1.0.0");
    assert_says!(project.ok("pkg tree --workspace=web --depth 1").stdout, "a@1.0.0");
    project.ok("pkg update --workspace=web");
    project.ok("pkg remove a -w web");
    assert!(dependencies(&project, "web/package.json").is_null() && !project.path("node_modules/a").exists());
    assert_says!(project.fails("pkg why a"), "npm has failed");
}

#[test]
fn a_mochi_workspace_has_no_tool_to_take_them() {
    let sandbox = Sandbox::new();
    let project = sandbox.project("app", "");
    for words in
        ["add a --exact", "remove a --filter b", "update --latest", "why a --json", "tree --all", "lock --exact"]
    {
        let outcome = project.outcome(&mut project.mochi(&format!("pkg {words}")));
        assert_eq!(outcome.code, Some(2), "{words}");
        assert_says!(outcome.stderr, "unexpected argument");
    }
}

#[test]
#[ignore = "needs the tools from npm's registry; run with --include-ignored"]
fn each_other_tool_gets_its_own() {
    needs!("npm");
    for (tool, flags) in
        [(PNPM, "--filter app --save-exact"), (BUN, "--exact"), (YARN_1, "--exact"), (YARN_4, "--exact")]
    {
        let sandbox = Sandbox::new();
        let link = Link::new(sandbox.registry());
        for id in ["a@1.0.0", "b@1.0.0"] {
            offer(&sandbox, &link, id, &[], json!({}));
        }
        // pnpm asks for the latest version by itself.
        let versions: Value =
            serde_json::from_slice(&std::fs::read(sandbox.registry().join("a/index.json")).unwrap()).unwrap();
        write(sandbox.registry().join("a/latest"), versions["versions"]["1.0.0"].to_string());
        let project = tool.at(tool.equip(sandbox.folder("app")), &link.url);
        project.write("package.json", r#"{ "name": "app", "dependencies": { "b": "1" } }"#);
        tool.write_lock(&project);
        project.ok(&format!("pkg add a {flags}"));
        assert_eq!(dependencies(&project, "package.json")["a"], "1.0.0", "{}", tool.name);
        link.reset();
        for question in ["why a", "tree"] {
            assert_says!(project.ok(&format!("pkg {question}")).stdout, "1.0.0");
        }
        assert!(tool != BUN || link.log().is_empty());
    }
}
