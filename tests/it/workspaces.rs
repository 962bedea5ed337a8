//! Workspaces, features, and dependencies by path, git and named registry.

use std::os::unix::fs::MetadataExt;

use crate::pkg::{locked, publish};
use crate::support::*;

pub fn member(project: &Project<'_>, folder: &str, name: &str, rest: &str) {
    project.write(
        &format!("{folder}/mochi.toml"),
        format!("[package]\nname = \"{name}\"\nversion = \"1.0.0\"\n[dependencies]\n{rest}\n"),
    );
}

#[test]
fn ten_members_share_one_lock_one_request_and_one_copy() {
    for mode in modes() {
        let sandbox = Sandbox::new();
        publish(&sandbox, "json@1.0.0");
        let link = Link::new(sandbox.registry());
        let root = sandbox.folder("root").via(&link);
        root.write(
            "mochi.workspace.toml",
            "[workspace]\nmembers = ['libs/*']\nexclude = ['libs/old']\n[workspace.dependencies]\njson = '1'\n",
        );
        (0..10).for_each(|n| {
            member(
                &root,
                &format!("libs/m{n}"),
                &format!("m{n}"),
                if n == 0 { "json = '1'" } else { "json = { workspace = true }\nm0 = { path = '../m0' }" },
            )
        });
        member(&root, "libs/old", "old", "absent = '1'");
        member(&root, "../outside", "outside", "json = '1'");
        root.inside("libs/m3").ok(&format!("install --mode {mode}"));
        root.inside("libs/m3").ok("pkg add outside --path ../../../outside");
        assert_eq!(locked(&root), "json@1.0.0 outside@1.0.0");
        assert_says!(root.read("mochi.lock"), "manifest = \"mochi.workspace.toml\"", "source = \"path:../outside\"");
        assert_eq!(root.dep("m7").canonicalize().unwrap(), root.path("libs/m7"));
        assert_eq!(root.dep("outside").canonicalize().unwrap(), sandbox.root.join("outside"));
        assert_eq!(root.read_dep("json/id.txt"), "json@1.0.0");
        assert_eq!(
            (link.count("/-/json"), snapshot::files(root.in_home("store/blobs")).len()),
            (2, 1),
            "one request for each solve"
        );
        assert!(root.dep("json/id.txt").metadata().unwrap().nlink() <= 2 && !root.path("libs/m3/mochi.lock").exists());
        member(&root, "../outside", "outside", "");
        assert_says!(root.fails("install --frozen"), "M057_OFFLINE_E002");
    }
}

#[test]
fn a_listed_name_may_have_a_version_for_each_major() {
    let sandbox = Sandbox::new();
    publish(&sandbox, "x@0.1.0 x@0.2.0 x@1.0.0 x@1.5.0 x@2.0.0");
    sandbox.publish(&[
        Package::new("a@1.0.0").needs("x", "0.1"),
        Package::new("b@1.0.0").needs("x", "=1.0.0"),
        Package::new("c@1.0.0").needs("x", "0.2"),
    ]);
    let project =
        sandbox.project("app", "a = '1'\nb = '1'\nc = '1'\nx = '1'\n[workspace]\nallow-multi-version = ['x']");
    project.ok("install --mode eager");
    assert_eq!(
        ["0.1", "0.2", "1"].map(|line| project.read_dep(&format!("x@{line}/id.txt"))),
        ["x@0.1.0", "x@0.2.0", "x@1.0.0"]
    );
}

#[test]
fn the_lock_has_everything_and_features_choose() {
    let sandbox = Sandbox::new();
    publish(&sandbox, "base@1.0.0 colors@1.0.0 tls@1.0.0 test@1.0.0");
    let optional = "{ version = '1', optional = true }";
    let rest = format!(
        "base = '1'\ncolors = {optional}\ntls = {optional}\n[dev-dependencies]\ntest = '1'\n[features]\ndefault = ['colors']\nfull = ['secure']\nsecure = ['dep:tls']"
    );
    let project = sandbox.project("app", &rest);
    let cases = [
        ("", "base colors test"),
        ("--no-default-features --omit dev", "base"),
        ("--features full", "base colors test tls"),
        ("--features tls --omit optional", "base test"),
    ];
    for (flags, expected) in cases {
        project.ok(&format!("install --mode eager {flags}"));
        assert_eq!(project.sh("ls .mochi/deps | grep -v '.\\{64\\}' | xargs").stdout.trim(), expected);
        assert_eq!(locked(&project), "base@1.0.0 colors@1.0.0 test@1.0.0 tls@1.0.0");
    }
    assert_says!(project.fails("install --features ful"), "did you mean `full`");
    project.ok("pkg remove colors");
    assert_says!(project.read("mochi.toml"), "default = []");
}

#[test]
fn a_named_registry_serves_only_what_names_it() {
    let sandbox = Sandbox::new();
    publish(&sandbox, "private@9.0.0 public@1.0.0");
    for package in [Package::new("private@1.0.0").needs("public", "*"), Package::new("public@9.0.0")] {
        package.publish(&sandbox.root.join("corp"));
    }
    let project = sandbox
        .project("app", "[registry]\ndefault = '../registry'\n[[registry.alternate]]\nname = 'corp'\nurl = '../corp'")
        .with("MOCHI_REGISTRY", "");
    project.ok("pkg add private --from corp");
    project.ok("materialize");
    assert_eq!(locked(&project), "private@1.0.0 public@1.0.0");
    assert_says!(project.read("mochi.lock"), "registry:corp");
    project.write("mochi.lock", project.read("mochi.lock").replace("registry:default", "registry:index.example.com"));
    project.clone().home("other").ok("materialize --frozen");
    project.depend("private = { version = '1', registry = 'corp' }");
    assert_says!(project.fails("install"), "no registry named `corp`");
    assert_says!(
        sandbox.project("bare", "public = '1'").with("MOCHI_REGISTRY", "").fails("install"),
        "no registry is configured",
        "--registry"
    );
}

#[test]
fn a_git_dependency_is_locked_to_a_commit_and_served_like_any_other() {
    needs!("git");
    for mode in modes() {
        let sandbox = Sandbox::new();
        publish(&sandbox, "text@1.0.0 more@1.0.0");
        let repository = sandbox.folder("parser");
        member(&repository, ".", "parser", "text = '1'");
        let commit = |text: &str| {
            let script = format!(
                "echo {text} > run.sh; chmod +x run.sh; echo x > .env; git init -qb main; git add .; git -c user.name=t -c user.email=t@example.com commit -qm x; git tag {text}; git rev-parse HEAD"
            );
            repository.sh(&script).stdout.trim().to_owned()
        };
        let one = commit("one");
        let project = sandbox
            .project("app", &format!("parser = {{ git = 'file://{}', branch = 'main' }}", repository.root.display()));
        project.ok(&format!("install --mode {mode}"));
        assert_says!(project.read("mochi.lock"), format!("parser@{one}\""));
        assert!(
            project.dep("parser/run.sh").metadata().unwrap().mode() & 0o100 != 0
                && !project.dep("parser/.env").exists()
                && project.dep("text/id.txt").exists()
        );

        commit("two");
        project.ok("pkg add more");
        let fresh = project.checkout("fresh").home("fresh-home");
        fresh.ok(&format!("install --frozen --mode {mode}"));
        assert_eq!(fresh.read_dep("parser/run.sh"), "one\n");
        project.ok("pkg update parser");
        assert_eq!(project.read_dep("parser/run.sh"), "two\n");
        for reference in [format!("--rev {}", &one[..8]), "--tag two".into(), "--tag one".into()] {
            project.ok(&format!("pkg add parser --git file://{} {reference}", repository.root.display()));
            assert_eq!(project.read_dep("parser/run.sh"), if reference.ends_with("two") { "two\n" } else { "one\n" });
        }
        assert_says!(project.fails("pkg add other --git=--upload-pack=touch${IFS}owned"), "could not fetch `other`");
        assert!(!project.path("owned").exists());
    }
}
