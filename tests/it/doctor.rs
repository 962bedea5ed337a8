//! `mochi doctor`: each finding comes with its cure, and `--compare` finds what differs from the project's own tool.

use serde_json::{Value, json};

use crate::support::npm::{offer, with_npm};
use crate::support::tools::{BUN, PNPM, YARN_1, YARN_4};
use crate::support::*;

/// The checks of that name.
fn checks(project: &Project<'_>, name: &str) -> Vec<Value> {
    let all = project.json("doctor");
    for check in all.as_array().unwrap() {
        assert_eq!(check["status"] == "ok", check["cure"].is_null(), "{check}");
    }
    all.as_array().unwrap().iter().filter(|check| check["check"] == name).cloned().collect()
}

fn private_project<'a>(sandbox: &'a Sandbox, link: &Link) -> Project<'a> {
    let packages = ["a", "@corp/b"]
        .map(|name| (format!("node_modules/{name}"), sandbox.npm_package(&format!("{name}@1.0.0"), &[], json!({}))));
    let project = sandbox.npm_project("app", Value::Object(packages.into_iter().collect())).with("MOCHI_REGISTRY", "");
    project.write(".npmrc", format!("registry={}\n{}:_authToken=${{TOKEN}}\n", link.url, &link.url[5..]));
    link.inject(|seen| {
        (seen.path.contains("@corp") && seen.authorization.as_deref() != Some("Bearer secret"))
            .then_some(Fault::Status(401))
    });
    project
}

#[test]
fn a_healthy_project_passes_and_is_left_as_it_was() {
    needs!("fuse", "npm");
    let sandbox = Sandbox::new();
    let link = Link::new(sandbox.registry());
    let project = private_project(&sandbox, &link).with("TOKEN", "secret");
    let text = project.ok("doctor").stdout;
    for name in ["fuse", "fusermount3", "apparmor", "mount_max", "mount", "store", "node", "tool", "lock", "registry"] {
        assert_says!(text, format!("ok       {name} "));
    }
    assert_says!(text, " kernel ", "a sample of 2 packages", "warning  install ");
    assert_eq!(project.sh("ls -A").stdout, ".npmrc\npackage-lock.json\npackage.json\n");
    assert!(sandbox.mounts().is_empty() && project.json("status --all") == json!([]));
}

#[test]
fn credentials_that_the_registry_refuses_are_a_problem() {
    let sandbox = Sandbox::new();
    let link = Link::new(sandbox.registry());
    let project = private_project(&sandbox, &link);
    assert_says!(checks(&project, "registry")[0], "problem", "the unset TOKEN");
    let wrong = project.with("TOKEN", "a-wrong-one");
    assert_says!(checks(&wrong, "registry")[0], "problem", "401", "check the token");
    let outcome = wrong.outcome(&mut wrong.mochi("doctor"));
    assert!(outcome.code == Some(1) && !outcome.stdout.contains("a-wrong-one"));
}

#[test]
fn a_missing_tool_a_stale_lock_and_an_open_store_are_named() {
    let sandbox = Sandbox::new();
    let project = sandbox.npm_project("app", json!({})).with("PATH", "/nowhere");
    project.write("package.json", r#"{ "packageManager": "npm@9.0.0", "dependencies": { "a": "1" } }"#);
    project.write(
        "package-lock.json",
        r#"{ "lockfileVersion": 3, "packages": { "": { "dependencies": { "a": "1" } } } }"#,
    );
    assert_says!(checks(&project, "tool")[0], "warning", "npm is not on PATH", "npm 9.0.0");
    assert_says!(checks(&project, "lock")[0], "problem", "`a`");
    let store = std::os::unix::fs::PermissionsExt::from_mode(0o777);
    std::fs::set_permissions(project.in_home("store"), store).unwrap();
    assert_says!(checks(&project, "store")[0], "problem", "other users", "chmod 700");
}

#[test]
fn a_machine_that_cannot_mount_or_link_is_told_why() {
    needs!("root", "unshare");
    let sandbox = Sandbox::new();
    sandbox.tmpfs("disk", "1m");
    let project = sandbox.project("app", "").home("disk/home");
    assert_says!(checks(&project, "store")[0], "warning", "eager installs copy", "MOCHI_HOME");
    let text = project.sh("unshare -m sh -c 'mount -t tmpfs none /dev; mknod /dev/null c 1 3; $MOCHI doctor'").stdout;
    assert_says!(text, "warning  fuse ", "modprobe fuse", "warning  mount ");
}

fn offer_all(sandbox: &Sandbox, link: &Link) {
    offer(sandbox, link, "inner@1.0.0", &[], json!({}));
    offer(sandbox, link, "inner@2.0.0", &[], json!({}));
    offer(
        sandbox,
        link,
        "@s/outer@1.0.0",
        &[("cli.js", "#!/bin/sh\n")],
        json!({ "bin": "cli.js", "dependencies": { "inner": "1" } }),
    );
}

/// Installs, compares, damages the install in three ways, and compares again.
fn compares(project: &Project<'_>, tool: &str) {
    assert_says!(project.fails("doctor --compare"), "run `mochi install` first");
    project.ok("install --link-mode copy");
    assert_says!(project.ok("doctor --compare").stderr, format!("no difference from {tool}'s install"));
    project.sh("cd node_modules; echo edit >> $(node -p \"require.resolve('inner', { paths: [fs.realpathSync('@s/outer')] })\")");
    project.sh("cd node_modules; rm @s/outer/index.js; mkdir extra");
    let all = project.json("doctor --compare");
    let short = |it: &Value| {
        format!(
            "{}: {}",
            it["path"].as_str().unwrap().rsplit("node_modules/").next().unwrap(),
            it["difference"].as_str().unwrap()
        )
    };
    let mut found = Vec::from_iter(all.as_array().unwrap().iter().map(short));
    found.sort();
    let lacking = format!("@s/outer/index.js: only {tool}'s install has it");
    assert_eq!(found, [&*lacking, "extra: only mochi's install has it", "inner/index.js: its bytes differ"]);
}

const MANIFEST: &str = r#"{ "name": "app", "dependencies": { "@s/outer": "1", "inner": "2" } }"#;

#[test]
fn compare_lists_what_differs_from_npm() {
    needs!("npm");
    let sandbox = Sandbox::new();
    let link = Link::new(sandbox.registry());
    offer_all(&sandbox, &link);
    let project = with_npm(&sandbox, &link, "app");
    project.write("package.json", MANIFEST);
    project.sh("npm install --package-lock-only");
    compares(&project, "npm");
}

#[test]
#[ignore = "needs the tools from npm's registry; run with --include-ignored"]
fn compare_lists_what_differs_from_each_other_tool() {
    needs!("npm");
    for tool in [PNPM, BUN, YARN_1, YARN_4] {
        let sandbox = Sandbox::new();
        let link = Link::new(sandbox.registry());
        offer_all(&sandbox, &link);
        let project = tool.at(tool.equip(sandbox.folder("app")), &link.url);
        project.write("package.json", MANIFEST);
        tool.write_lock(&project);
        compares(&project, tool.command);
    }
}
