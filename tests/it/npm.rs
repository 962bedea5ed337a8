//! The npm front end, on generated lockfiles.

use std::os::unix::fs::MetadataExt;

use serde_json::json;

use crate::support::npm::gzip;
use crate::support::package::tar_entry;
use crate::support::*;

fn names(project: &Project<'_>, folder: &str) -> String {
    project.sh(&format!("LC_ALL=C ls -A {folder}/ | xargs")).stdout.trim().into()
}

#[test]
fn nested_packages_bins_aliases_and_bundles() {
    for mode in modes() {
        let sandbox = Sandbox::new();
        let bundler = [("node_modules/inner/cli.js", "#!/bin/sh\necho inner")];
        let project = sandbox.npm_project(
            "app",
            json!({
                "node_modules/@s/a": sandbox.npm_package("@s/a@1.0.0", &[("cli.js", "#!/bin/sh\r\necho ran")], json!({ "bin": { "../a": "./x/../../cli.js" } })),
                "node_modules/@s/a/node_modules/b": sandbox.npm_package("b@2.0.0", &[], json!({})),
                "node_modules/b": sandbox.npm_package("b@1.0.0", &[], json!({})),
                "node_modules/alias": sandbox.npm_package("b@2.0.0", &[], json!({})),
                "node_modules/c": sandbox.npm_package("c@1.0.0", &bundler, json!({})),
                "node_modules/c/node_modules/inner": { "version": "1.0.0", "inBundle": true, "bin": { "inner": "cli.js" } },
                "node_modules/c/node_modules/b": sandbox.npm_package("b@2.0.0", &[], json!({})),
            }),
        );
        project.ok(&format!("install --mode {mode}"));
        assert_eq!(names(&project, "node_modules"), ".bin .package-lock.json @s alias b c");
        assert_eq!(names(&project, "node_modules/c/node_modules"), ".bin b inner");
        assert_says!(
            project.read("node_modules/@s/a/node_modules/b/index.js") + &project.read("node_modules/b/index.js"),
            "b@2.0.0",
            "b@1.0.0"
        );
        assert_says!(project.read("node_modules/alias/index.js"), "b@2.0.0");
        assert_eq!(project.sh("node_modules/.bin/a; node_modules/c/node_modules/.bin/inner").stdout, "ran\ninner\n");
        assert_eq!(project.json("status")["packages"], 4);
        assert_eq!(project.path("node_modules/b").canonicalize().unwrap(), project.path("node_modules/b"));
        let places = ["@s/a/node_modules/b", "alias", "c/node_modules/b"];
        let inodes =
            places.map(|place| project.path(&format!("node_modules/{place}/index.js")).metadata().unwrap().ino());
        assert_eq!(std::collections::HashSet::from(inodes).len(), 3);
        project.ok("pkg cache verify");
    }
}

#[test]
fn archives_are_unpacked_as_npm_does() {
    let sandbox = Sandbox::new();
    let file = |path: &str, text: &str| tar_entry(path, b'0', 0o600, text.as_bytes());
    let tar = [
        tar_entry("pax_global_header", b'g', 0o666, b"13 comment=x\n"),
        file("stray", "x"),
        tar_entry("top/empty/", b'5', 0o600, b""),
        file("top/./a.js", "first"),
        tar_entry("top/sized/", b'5', 0o755, b"not there")[..512].to_vec(),
        vec![0; 512],
        file("top/a.js", "last"),
        file("top/b//c.js", "c"),
        file("top/.integrity", "own"),
        file("top/.gitignore", "renamed"),
        file("top/b/.npmignore", "kept"),
        file("top/b/.gitignore", "dropped"),
        tar_entry("top/link", b'2', 0o777, b""),
        vec![0; 1024],
    ]
    .concat();
    let packages = json!({
        "node_modules/plain": sandbox.npm_archive("plain@1.0.0", &tar),
        "node_modules/padded": sandbox.npm_archive("padded@1.0.0", &[gzip(&tar), b"trailing".to_vec()].concat()),
    });
    for mode in modes() {
        let project = sandbox.npm_project(mode, packages.clone());
        project.ok(&format!("install --mode {mode}"));
        for name in ["plain", "padded"] {
            let listed = project.sh(&format!("cd node_modules/{name}; find . -mindepth 1 | LC_ALL=C sort | xargs; cat a.js .npmignore b/.npmignore .integrity"));
            assert_eq!(
                listed.stdout,
                "./.integrity ./.npmignore ./a.js ./b ./b/.npmignore ./b/c.js\nlastrenamedkeptown"
            );
            assert_eq!(project.path(&format!("node_modules/{name}/a.js")).metadata().unwrap().mode() & 0o777, 0o644);
        }
    }
    let escaping = sandbox
        .npm_project("bad", json!({ "node_modules/e": sandbox.npm_archive("e@1.0.0", &file("package/../../x", "")) }));
    assert_says!(escaping.fails("materialize"), "M057_BLOB_E003");
}

#[test]
fn other_platforms_packages_are_left_out_with_what_only_they_need() {
    let sandbox = Sandbox::new();
    let package = |id, more| sandbox.npm_package(id, &[], more);
    let project = sandbox.npm_project(
        "app",
        json!({
            "": { "optionalDependencies": { "here": "1", "wrapper": "1" }, "devDependencies": { "tool": "1" } },
            "node_modules/here": package("here@1.0.0", json!({ "optional": true, "os": ["!aix"], "dependencies": { "shared": "1" } })),
            "node_modules/wrapper": package("wrapper@1.0.0", json!({ "optional": true, "dependencies": { "aix": "1" } })),
            "node_modules/aix": package("aix@1.0.0", json!({ "optional": true, "os": ["aix"], "dependencies": { "only": "1", "shared": "1" } })),
            "node_modules/only": package("only@1.0.0", json!({ "optional": true })),
            "node_modules/shared": package("shared@1.0.0", json!({ "optional": true })),
            "node_modules/libc": package("libc@1.0.0", json!({ "optional": true, "libc": ["other"] })),
            "node_modules/tool": package("tool@1.0.0", json!({ "dev": true })),
        }),
    );
    for (flags, expected) in [("", "here shared tool"), ("--omit dev", "here shared"), ("--omit optional", "tool")] {
        project.ok(&format!("install --mode eager {flags}"));
        assert_eq!(names(&project, "node_modules"), format!(".package-lock.json {expected}"));
    }
    let on_a_build_host = project.clone().with("NODE_ENV", "production").with("NPM_CONFIG_PRODUCTION", false);
    on_a_build_host.with("npm_config_optional", false).ok("install --mode eager");
    assert_eq!(names(&project, "node_modules"), ".package-lock.json tool");
    project.npm_lock(json!({ "node_modules/aix": package("aix@1.0.0", json!({ "cpu": ["mips"] })) }));
    assert_says!(project.fails("install"), "M057_NPM_E003", "mips");
}

#[test]
fn the_registry_comes_from_the_flag_npmrc_or_the_lock() {
    let sandbox = Sandbox::new();
    let (link, other) = (Link::new(sandbox.registry()), Link::new(sandbox.registry()));
    let resolved = json!({ "resolved": format!("{}b/-/b-1.0.0.tgz", other.url) });
    let packages = json!({ "node_modules/a": sandbox.npm_package("a@1.0.0", &[], json!({})), "node_modules/b": sandbox.npm_package("b@1.0.0", &[], resolved) });
    let project = sandbox.npm_project("app", packages).with("MOCHI_REGISTRY", "").with("URL", &link.url);
    write(project.in_home("config/npm-registry"), "https://default.example/");
    project.write(".npmrc", "\u{feff}; comment\r\nregistry = ${URL}\r\n");
    project.ok("materialize");
    assert_eq!((link.log().len(), other.count("b-1.0.0.tgz")), (1, 1));
    project.clone().home("second").ok(&format!("materialize --registry {}", link.url));
    assert_eq!((link.count(".tgz"), other.log().len()), (3, 1));
    link.fail("a-1.0.0", 1, Fault::Corrupt);
    assert_says!(
        project.home("third").with("npm_config_replace_registry_host", "never").fails("materialize a"),
        "M057_BLOB_E001",
        "integrity",
        "sha512-"
    );
}

#[test]
fn the_strongest_of_a_locks_hashes_is_checked() {
    use base64::Engine;
    use sha1::Digest;
    let sandbox = Sandbox::new();
    let archive = gzip(&tar_entry("package/f", b'0', 0o644, b"text"));
    let sha1 = format!("sha1-{}", base64::engine::general_purpose::STANDARD.encode(sha1::Sha1::digest(&archive)));
    let [right, wrong] =
        [("a@1.0.0", &archive[..]), ("b@1.0.0", b"other")].map(|(id, bytes)| sandbox.npm_archive(id, bytes));
    for (strong, code) in [(&json!(""), 0), (&right["integrity"], 0), (&wrong["integrity"], 1)] {
        let entry = json!({ "version": "1.0.0", "integrity": format!("{sha1} {}", strong.as_str().unwrap()) });
        let project = sandbox.npm_project("app", json!({ "node_modules/a": entry }));
        assert_eq!(project.outcome(&mut project.mochi("install --mode eager")).code, Some(code));
    }
}

#[test]
fn what_cannot_be_installed_is_refused_with_its_cure() {
    let sandbox = Sandbox::new();
    let a = sandbox.npm_package("a@1.0.0", &[], json!({}));
    let project = sandbox.npm_project("app", json!({ "node_modules/a": a }));
    let lock = project.read("package-lock.json");
    project.write(
        "package-lock.json",
        format!(
            "\u{feff}{}",
            lock.replace("\"lockfileVersion\": 3", "\"lockfileVersion\": 1, \"lockfileVersion\": 2")
                .replace('\n', "\r\n")
        ),
    );
    project.ok("install --mode eager");
    project.write("package.json", r#"{ "dependencies": { "a": "^2" } }"#);
    assert_says!(project.fails("install"), "M057_NPM_E005", "`a` ^2", "--package-lock-only");
    project.write("package.json", r#"{ "dependencies": { "a": "1" }, "workspaces": ["./w/*", "!w/no"] }"#);
    project.sh("mkdir -p w/no w/new; echo {} > w/no/package.json; $MOCHI install; echo {} > w/new/package.json");
    assert_says!(project.fails("install"), "M057_NPM_E005", "the workspace w/new");
    project.write("package-lock.json", lock.replacen('\n', "\n<<<<<<< HEAD\n", 1));
    assert_says!(project.fails("install"), "M057_NPM_E001", "package-lock.json:2", "merge-conflict");
    project.npm_lock(json!({ "node_modules/../../escape": a }));
    assert_says!(project.fails("install"), "M057_NPM_E001");
    project.npm_lock(json!({ "node_modules/a": { "version": "1.0.0", "resolved": "ftp://127.0.0.1/a" } }));
    assert_says!(project.fails("install"), "M057_NPM_E002");
    project.npm_lock(json!({ ".mochi/deps/node_modules/a": { "version": "1.0.0" } }));
    assert_says!(project.fails("install"), "M057_NPM_E001", "mochi clean");
    project.sh("rm package-lock.json");
    assert_says!(project.fails("install"), "M057_NPM_E004", "no lock of npm");
    assert_says!(project.read("node_modules/a/index.js"), "a@1.0.0");
}

#[test]
fn modes_convert_in_place_and_tools_folders_survive() {
    needs!("fuse");
    let sandbox = Sandbox::new();
    sandbox.publish(&Package::many(1, 10));
    let project =
        sandbox.npm_project("app", json!({ "node_modules/@s/a": sandbox.npm_package("@s/a@1.0.0", &[], json!({})) }));
    project.depend("p0 = \"1\"");
    project.sh("mkdir -p node_modules/.cache node_modules/stale node_modules/@s/a; touch node_modules/.package-lock.json node_modules/.cache/x");
    assert_says!(project.ok("install").stderr, "Docker", "--mode eager");
    for (mode, mounts) in [("eager", 0), ("mount", 2), ("eager", 0), ("auto", 2)] {
        project.ok(&format!("install --mode {mode}"));
        assert_eq!((sandbox.mounts().len(), project.path("node_modules/@s/a").is_symlink()), (mounts, false));
        assert_eq!(project.dep("node_modules/@s/a/index.js").exists(), mounts > 0);
        assert_says!(
            project.read("node_modules/@s/a/index.js") + &project.read_dep("p0/id.txt"),
            "@s/a@1.0.0",
            "p0@1.0.0"
        );
        assert_eq!(names(&project, "node_modules"), ".cache .package-lock.json @s");
    }
    project.ok("unmount");
    assert_eq!(names(&project, ".mochi/deps"), "");
    assert_says!(project.clone().with("CI", "true").ok("install").stderr, "CI is set");
    assert_eq!(project.json("status")["mode"], "eager");
    project.ok("clean");
    assert_eq!(names(&project, "node_modules"), ".cache");
}

#[test]
fn a_repeated_install_skips_the_lock_only_while_nothing_has_changed() {
    needs!("fuse");
    let sandbox = Sandbox::new();
    let a = |version| json!({ "node_modules/@s/a": sandbox.npm_package(&format!("@s/a@{version}"), &[], json!({})) });
    let project = sandbox.npm_project("app", a("1.0.0"));
    let reads_the_lock = || project.ok("install -v").stderr.contains("planned in");
    assert_eq!([reads_the_lock(), reads_the_lock()], [true, false]);
    let changes = [
        "rm -r node_modules/@s/a; ln -s elsewhere node_modules/@s/a",
        "mv node_modules/@s node_modules/@t",
        "echo {} > node_modules/.package-lock.json",
        "echo omit=dev > .npmrc",
        "echo >> package.json",
        "mkdir patches; touch patches/b+1.patch",
        "$MOCHI unmount",
        "echo broken > .mochi/receipt.json",
    ];
    for change in changes {
        project.sh(change);
        assert_eq!([reads_the_lock(), reads_the_lock()], [true, false], "{change}");
    }
    project.sh("mkdir node_modules/.cache node_modules/mine; echo >> node_modules/@s/a/index.js");
    assert!(!reads_the_lock());
    project.npm_lock(a("2.0.0"));
    assert_says!(project.ok("run -- cat node_modules/@s/a/index.js").stdout, "2.0.0");
}

#[test]
fn a_failed_nested_package_never_gives_way_to_another_version() {
    needs!("fuse", "node");
    let sandbox = Sandbox::new();
    let link = Link::new(sandbox.registry());
    let packages = json!({
        "node_modules/a": sandbox.npm_package("a@1.0.0", &[("index.js", "module.exports = require('b')")], json!({})),
        "node_modules/a/node_modules/b": sandbox.npm_package("b@2.0.0", &[], json!({})),
        "node_modules/b": sandbox.npm_package("b@1.0.0", &[], json!({})),
        "node_modules/m": { "link": true, "resolved": "packages/m" },
        "packages/m": { "version": "1.0.0" },
        "packages/m/node_modules/b": sandbox.npm_package("b@3.0.0", &[], json!({})),
    });
    let project = sandbox.npm_project("app", packages).via(&link);
    project.write("packages/m/index.js", "module.exports = require('b')");
    project.ok("install --prefetch none");
    assert_eq!((link.count(".tgz"), link.count("b-3.0.0")), (1, 1));
    link.fail("b-2.0.0", usize::MAX, Fault::Status(404));
    let output = project.sh("node -p \"require('m')\"; node -p \"require('a')\" || echo refused").stdout;
    assert_eq!(output, "b@3.0.0\nrefused\n");
    link.heal();
    eventually("the failure is forgotten", || project.sh("node -p \"require('a')\" || true").stdout == "b@2.0.0\n");
}
