//! What mochi says of its own work: who had what downloaded, why a reader waits, and the counts of `status`.

use serde_json::{Value, json};

use crate::support::*;

/// `a` depends on `unused` and never loads it, and `b` stands alone.
fn project<'a>(sandbox: &'a Sandbox, link: &Link) -> Project<'a> {
    let packages = json!({
        "node_modules/a": sandbox.npm_package("a@1.0.0", &[], json!({ "dependencies": { "unused": "1" } })),
        "node_modules/unused": sandbox.npm_package("unused@1.0.0", &[], json!({})),
        "node_modules/b": sandbox.npm_package("b@1.0.0", &[], json!({})),
    });
    sandbox.npm_project("app", packages).via(link)
}

fn at_a_terminal(project: &Project<'_>, script: &str) -> String {
    let project = project.clone().with("SCRIPT", format!("stty cols 200 rows 24; {script}"));
    project.with("TERM", "xterm").sh("script -qec \"$SCRIPT\" /dev/null").stdout
}

fn names(list: &Value) -> Vec<&str> {
    list.as_array().unwrap().iter().map(|it| it["package"].as_str().unwrap()).collect()
}

#[test]
fn each_command_has_its_own_account_of_downloads() {
    needs!("fuse", "node");
    let sandbox = Sandbox::new();
    let link = Link::with(sandbox.registry(), Model { rtt_ms: 100, ..Model::default() });
    let project = project(&sandbox, &link);
    project.ok("install");
    assert_says!(project.ok("status --downloads").stdout, "nothing has been read");
    project.write("server.js", "require('a')");
    project.sh("node --no-warnings=secret $PWD/server.js; cat node_modules/b/index.js");
    eventually("the guess has landed", || project.json("status")["fetched"] == 3);

    let all = project.json("status --downloads");
    let [node, cat] = &all.as_array().unwrap()[..] else { panic!("{all}") };
    assert_eq!((&node["command"], &cat["command"]), (&json!("node server.js"), &json!("cat node_modules/b/index.js")));
    assert_eq!((names(&node["read"]), names(&node["prefetched_unread"])), (vec!["a@1.0.0"], vec!["unused@1.0.0"]));
    assert_eq!((names(&cat["read"]), names(&cat["prefetched_unread"])), (vec!["b@1.0.0"], vec![]));
    assert_eq!(node["bytes"].as_u64().unwrap() + cat["bytes"].as_u64().unwrap(), link.bytes());
    assert_says!(
        project.ok("status --downloads").stdout,
        "node server.js (pid",
        "never read  1 package",
        "unused@1.0.0"
    );

    project.sh("cat node_modules/unused/index.js");
    assert_eq!(project.json("status --downloads")[0]["prefetched_unread"], json!([]));
}

#[test]
fn what_an_install_has_downloaded_is_counted() {
    for mode in modes() {
        let sandbox = Sandbox::new();
        let link = Link::new(sandbox.registry());
        let project = project(&sandbox, &link);
        project.sh("sed -i 's/^{/{\"dependenciesMeta\":{\"b\":{\"unplugged\":true}},/' package.json");
        for _ in 0..2 {
            project.ok(&format!("install --mode {mode}"));
        }
        assert!(link.bytes() > 0);
        assert_eq!(project.json("status")["downloaded_bytes"], link.bytes());
    }
}

#[test]
fn one_cause_is_shown_once_and_not_after_it_is_mended() {
    needs!("fuse");
    let sandbox = Sandbox::new();
    let link = Link::new(sandbox.registry());
    let project = project(&sandbox, &link);
    project.ok("install --prefetch none");
    link.inject(|_| Some(Fault::Status(403)));
    project.sh("! cat node_modules/a/index.js node_modules/b/index.js");
    let text = project.ok("status").stdout;
    assert_eq!((text.matches("error[").count(), text.matches("likewise b@1.0.0").count()), (1, 1), "{text}");
    assert_eq!(names(&project.json("status")["failures"]), ["a@1.0.0", "b@1.0.0"]);
    link.heal();
    project.ok("materialize");
    let status = project.json("status");
    assert_eq!((&status["failures"], &status["fetched"], &status["packages"]), (&json!([]), &json!(3), &json!(3)));
}

#[test]
fn a_folder_of_commands_is_no_package() {
    needs!("fuse");
    let sandbox = Sandbox::new();
    let link = Link::new(sandbox.registry());
    let integrity = &sandbox.npm_package("a@1.0.0", &[], json!({}))["integrity"];
    let project = sandbox.folder("app").via(&link);
    project.write("package.json", r#"{ "dependencies": { "a": "1" } }"#);
    let importers = "importers:\n  .:\n    dependencies:\n      a: {specifier: '1', version: 1.0.0}\n";
    let packages = format!("packages:\n  a@1.0.0: {{resolution: {{integrity: {integrity}}}, hasBin: true}}\n");
    project
        .write("pnpm-lock.yaml", format!("lockfileVersion: '9.0'\n{importers}{packages}snapshots:\n  a@1.0.0: {{}}\n"));
    project.ok("install");
    link.inject(|_| Some(Fault::Status(403)));
    project.sh("! ls node_modules/.bin/");
    let status = project.json("status");
    assert_eq!((names(&status["failures"]), &status["packages"]), (vec!["a@1.0.0"], &json!(1)));
}

#[test]
fn a_checkout_that_has_moved_is_listed_where_it_is() {
    needs!("fuse");
    let sandbox = Sandbox::new();
    project(&sandbox, &Link::new(sandbox.registry())).ok("install");
    let outside = sandbox.folder("");
    outside.sh("mv app moved");
    let all = outside.json("status --all");
    assert_eq!(
        (all.as_array().unwrap().len(), &all[0]["path"], &all[0]["mode"]),
        (1, &json!("[T]/moved"), &json!("mount"))
    );
}

#[test]
fn a_reader_at_a_terminal_is_told_once_of_a_long_wait() {
    needs!("fuse", "script");
    let sandbox = Sandbox::new();
    let link = Link::with(sandbox.registry(), Model { rtt_ms: 1100, ..Model::default() });
    let project = project(&sandbox, &link);
    let read_all = "cat node_modules/b/index.js node_modules/unused/index.js node_modules/a/index.js";
    project.ok("install");
    let shown = at_a_terminal(&project, read_all);
    assert_eq!(shown.matches("mochi: waiting for downloads").count(), 1, "{shown}");
    assert_says!(shown, "`mochi materialize`");

    let piped = project.checkout("piped").home("other home");
    piped.ok("install");
    assert_eq!(piped.sh(read_all).stderr, "");
}

#[test]
fn a_reader_at_a_terminal_is_told_once_that_it_downloads_everything() {
    needs!("fuse", "script");
    let sandbox = Sandbox::new();
    let link = Link::with(sandbox.registry(), Model { rtt_ms: 20, ..Model::default() });
    let entry = |n| (format!("node_modules/p{n}"), sandbox.npm_package(&format!("p{n}@1.0.0"), &[], json!({})));
    let project = sandbox.npm_project("app", Value::Object((0..100).map(entry).collect())).via(&link);
    project.ok("install");
    let shown = at_a_terminal(&project, "grep -r nothing node_modules; true");
    assert_eq!(shown.matches("mochi: this command goes through every package").count(), 1, "{shown}");
}

#[test]
fn an_install_that_is_silent_for_a_second_shows_that_it_is_at_work() {
    needs!("script");
    let sandbox = Sandbox::new();
    let link = Link::with(sandbox.registry(), Model { rtt_ms: 1500, ..Model::default() });
    let project = sandbox.project_of("app", &Package::many(1, 10)).via(&link);
    assert_says!(at_a_terminal(&project, "$MOCHI install"), "installing, ");
}
