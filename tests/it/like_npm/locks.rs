//! Locks, manifests and settings.

use serde_json::{Value, json};

use super::*;
use crate::support::npm::{offer, with_npm};

fn registry(sandbox: &Sandbox) -> Link {
    let link = Link::new(sandbox.registry());
    let offer = |id, files: &[_], manifest| offer(sandbox, &link, id, files, manifest);
    for (id, manifest) in [
        ("a@1.0.0", json!({ "dependencies": { "b": "^1" } })),
        ("a@2.0.0", json!({})),
        ("b@1.0.0", json!({})),
        ("b@2.0.0", json!({})),
        ("c@1.0.0", json!({})),
        ("peery@1.0.0", json!({ "peerDependencies": { "b": "^1" } })),
        ("mac@1.0.0", json!({ "os": ["darwin"], "dependencies": { "c": "1" } })),
        ("linux@1.0.0", json!({ "os": ["linux"] })),
        ("mips@1.0.0", json!({ "cpu": ["mips"] })),
        ("musl@1.0.0", json!({ "libc": ["musl"] })),
        ("wraps@1.0.0", json!({ "dependencies": { "mac": "1" } })),
        ("future@1.0.0", json!({ "engines": { "node": ">=999" } })),
        ("tool@1.0.0", json!({ "bin": { "tool": "index.js" } })),
        ("built@1.0.0", json!({ "scripts": { "postinstall": "echo > made" } })),
    ] {
        offer(id, &[], manifest);
    }
    offer("addon@1.0.0", &[("binding.gyp", "{}")], json!({}));
    // This comes before the real one on a script's PATH, which would download headers.
    offer("gyp@1.0.0", &[("run", "#!/bin/sh\necho $1 > built")], json!({ "bin": { "node-gyp": "run" } }));
    link
}

/// A script that changes the project after npm has locked it; the flags; and the packages that get
/// installed, or `!` and a part of the refusal. A script's `export` and `cd` lines run with each tool.
type Case = (&'static str, &'static str, &'static str);

/// `before` prepares the project for npm to lock.
fn check(manifest: &Value, before: &str, cases: &[Case]) {
    let sandbox = Sandbox::new();
    let link = registry(&sandbox);
    let locked = with_npm(&sandbox, &link, "locked");
    locked.write("package.json", manifest.to_string());
    locked.sh(&format!("{TOOLS}{before}\nnpm install --package-lock-only"));
    let mut wrong = Vec::new();
    for (number, &(script, flags, expected)) in cases.iter().enumerate() {
        let project = locked.checkout(&format!("case{number}"));
        let (around, script): (Vec<_>, _) =
            script.lines().partition(|line| line.starts_with("export ") || line.starts_with("cd "));
        project.sh(&format!("{TOOLS}{}", script.join("\n")));
        let found = match (compare(&project, &around.join("\n"), flags, &mut || ()), expected.strip_prefix('!')) {
            (Ok(Ok(tree)), None) if packages(&tree) == expected => continue,
            (Ok(Err(said)), Some(part)) if said.contains(part) && said.contains("hint: ") => continue,
            (Ok(Ok(tree)), _) => format!("both install `{}`", packages(&tree)),
            (Ok(Err(said)), _) => format!("both refuse: {said}"),
            (Err(difference), _) => difference,
        };
        wrong.push(format!("{around:?} {script:?} {flags}: {found}"));
    }
    assert!(wrong.is_empty(), "{}", wrong.join("\n\n"));
}

#[test]
fn every_edge_is_checked() {
    needs!("npm");
    let cases = [
        ("", "", "a b c"),
        ("lock 'delete p[`node_modules/a`]'", "", "!`a` ^1"),
        ("lock 'delete p[`node_modules/b`]'", "", "!`a` 1.0.0 asks for `b` ^1"),
        ("manifest 'it.dependencies.a = `^2`'; lock 'p[``].dependencies.a = `^2`'", "", "!`a` ^2"),
        ("manifest 'it.dependencies.a = `>=1.0.0 <2`'", "", "a b c"),
        ("manifest 'it.peerDependencies = { tool: `1` }'", "", "!the peer `tool`"),
        (
            "manifest 'it.peerDependencies = { tool: `1` }; it.peerDependenciesMeta = { tool: { optional: true } }'",
            "",
            "a b c",
        ),
        ("manifest 'it.optionalDependencies = { tool: `1` }'", "", "!`tool` 1"),
        ("manifest 'it.overrides = { a: { b: `2.0.0` } }'", "", "!`b` 2.0.0 in `overrides`"),
        ("manifest 'it.overrides = { c: { b: `2.0.0` } }'", "", "a b c"),
        ("manifest 'it.overrides = { a: `2.0.0` }'", "", "!the project itself asks for ^1"),
        ("manifest 'delete it.dependencies.a'", "", "c"),
        ("lock 'p[`node_modules/stray`] = p[`node_modules/b`]'", "", "a b c"),
        ("", "--omit dev", "a b"),
        ("manifest 'it.dependencies.c = `1`; delete it.devDependencies'", "--omit dev", "a b c"),
        ("manifest 'it.devDependencies.a = `1`; delete it.dependencies'", "--omit dev", ""),
    ];
    check(&json!({ "dependencies": { "a": "^1" }, "devDependencies": { "c": "1" } }), "", &cases);
}

#[test]
fn overrides_and_peers_hold_as_they_were_locked() {
    needs!("npm");
    let cases = [("", "", "a b"), ("manifest 'delete it.overrides'", "", "!`b` ^1")];
    check(&json!({ "dependencies": { "a": "^1" }, "overrides": { "a": { "b": "2.0.0" } } }), "", &cases);
    let cases = [
        ("", "", "b peery"),
        ("rm .npmrc", "", "!--legacy-peer-deps"),
        ("rm .npmrc", "--legacy-peer-deps", "b peery"),
        ("rm .npmrc", "--force", "b peery"),
    ];
    check(&json!({ "dependencies": { "peery": "1", "b": "2" } }), "rc legacy-peer-deps=true", &cases);
    check(&json!({ "dependencies": { "peery": "1" } }), "", &[("", "", "b peery"), ("", "--omit peer", "peery")]);
}

#[test]
fn platforms_and_engines_choose_and_refuse() {
    needs!("npm");
    let optional = json!({ "wraps": "1", "linux": "1", "mips": "1", "musl": "1", "future": "1" });
    let required =
        |name| format!("manifest 'it.dependencies = {{ {name}: `1` }}; delete it.optionalDependencies.{name}'").leak();
    let cases = [
        ("", "", "linux"),
        ("", "--os darwin", "c mac wraps"),
        ("rc cpu=mips libc=musl", "", "linux mips musl"),
        (&*required("wraps"), "", "!node_modules/mac does not run on"),
        (required("wraps"), "--force", "c linux mac wraps"),
        ("manifest 'it.devDependencies = { wraps: `1` }; delete it.optionalDependencies.wraps'", "--omit dev", "linux"),
        (required("future"), "", "future linux"),
        (format!("{}; rc engine-strict=true", required("future")).leak(), "", "!node >=999"),
        ("manifest 'it.devEngines = { runtime: { name: `node`, version: `1` } }'", "", "!devEngines.runtime"),
    ];
    check(&json!({ "optionalDependencies": optional }), "", &cases);
}

#[test]
fn loose_json_and_files_as_saved_are_read() {
    needs!("npm");
    let cases = [
        (
            "manifest 'it.optionalDependencies = []; it.peerDependencies = null; it.scripts = 1; it.bin = false'",
            "",
            "a b",
        ),
        (
            "lock 'Object.assign(p[`node_modules/b`], { license: [{}], engines: [`node`], dependencies: [], dev: 0 })'",
            "",
            "a b",
        ),
        (r#"printf '{"description":"caf\351","dependencies":{"a":"1"}}' > package.json"#, "", "a b"),
        (
            r"printf '# caf\351\nomit=dev\n' > .npmrc; manifest 'it.devDependencies = it.dependencies; delete it.dependencies'",
            "",
            "",
        ),
        (r"sed -i '1s/^/\xef\xbb\xbf/; s/$/\r/' package.json package-lock.json", "", "a b"),
        (
            "lock 'p[`node_modules/b`].integrity = p[`node_modules/a`].integrity + ` ` + p[`node_modules/b`].integrity'",
            "",
            "a b",
        ),
        (
            "lock 'p[`node_modules/b`].integrity = p[`node_modules/a`].integrity'; lock 'p[`node_modules/a`].integrity = `sha1-${`A`.repeat(27)}=`'",
            "",
            "!does not match",
        ),
    ];
    check(&json!({ "dependencies": { "a": "1" } }), "", &cases);
    let cases = [
        ("", "", "a b tool"),
        ("lock 'it.dependencies.b.resolved = false'", "", "a b tool"),
        ("", "--omit dev", "a b"),
        ("lock 'delete it.dependencies.b'", "", "!`b` ^1"),
    ];
    let manifest = json!({ "dependencies": { "a": "1" }, "devDependencies": { "tool": "1" }, "optionalDependencies": { "mac": "1" } });
    check(&manifest, "rc lockfile-version=1", &cases);
}

#[test]
fn workspaces_mean_what_they_do_to_npm() {
    needs!("npm");
    let members = r#"mkdir -p w/x w/y w/z
        echo '{"name":"x","version":"1.0.0","dependencies":{"y":"1","b":"2"}}' > w/x/package.json
        echo '{"name":"y","version":"1.0.0","devDependencies":{"tool":"1"}}' > w/y/package.json
        echo '{"name":"z","version":"1.0.0","dependencies":{"c":"1"}}' > w/z/package.json"#;
    let all = "a b c tool w/x/b x y z";
    let cases = [
        ("", "", all),
        ("", "--workspace x", "tool w/x/b x y"),
        ("", "-w w/z --include-workspace-root", "a b c z"),
        ("", "--workspaces --omit dev", "c w/x/b x y z"),
        ("", "-w nothing", "!no workspace is `nothing`"),
        ("echo '{\"lockfileVersion\":3,\"packages\":{}}' > w/z/package-lock.json\ncd w/z", "-w z", "c z"),
        ("edit w/z/package.json 'it.dependencies.tool = `2`'", "", "!w/z/package.json asks for `tool` 2"),
        ("mkdir w/new; echo {} > w/new/package.json", "", "!the workspace w/new"),
        ("rm -r w/z", "", "a b tool w/x/b x y"),
    ];
    check(&json!({ "workspaces": ["w/*"], "dependencies": { "a": "1" } }), members, &cases);
}

#[test]
fn settings_mean_what_they_do_to_npm() {
    needs!("npm");
    let all = "addon built gyp tool";
    let cases = [
        ("", "", all),
        ("rc ignore-scripts=", "", all),
        ("rc ignore-scripts=true ignore-scripts=false", "", all),
        ("export NPM_CONFIG_IGNORE_SCRIPTS=true", "", all),
        ("rc bin-links=false; manifest 'it.allowScripts.addon = false'", "", all),
        ("manifest 'it.allowScripts.addon = false'", "", all),
        (
            "cp ../registry/built/-/built-1.0.0.tgz ../registry/0af3\n\
          lock 'p[`node_modules/built`].resolved = process.env.npm_config_registry + `0af3`'",
            "",
            all,
        ),
    ];
    let allowed = json!({ "addon": true, "built": true });
    check(
        &json!({ "dependencies": { "tool": "1", "built": "1", "addon": "1", "gyp": "1" }, "allowScripts": allowed }),
        "",
        &cases,
    );

    let local = r#"mkdir lib; echo '{"name":"lib","version":"1.0.0","files":["a"],"dependencies":{"c":"1"}}' > lib/package.json; touch lib/a lib/b"#;
    let manifest = json!({ "dependencies": { "lib": "file:lib" } });
    check(&manifest, local, &[("", "", "c lib"), ("rc allow-directory=all", "", "c lib")]);
    let cases = [("", "", "c lib"), ("rm .npmrc", "", "!install-links")];
    check(&manifest, &format!("{local}; rc install-links=true"), &cases);
}

#[test]
fn what_mochi_reads_better_or_cannot_do_is_said() {
    let sandbox = Sandbox::new();
    let project = sandbox
        .npm_project("app", json!({ "node_modules/a": sandbox.npm_package("a@1.0.0", &[], json!({ "dev": true })) }));
    let wide = |text: &str| Vec::from_iter(text.encode_utf16().flat_map(u16::to_le_bytes));
    project.write(".npmrc", [b"install-strategy=linked\r\n".to_vec(), wide("omit=dev\r\n")].concat());
    assert_says!(project.ok("install --mode eager").stderr, "ignoring npm's `install-strategy=linked`", "0 packages");
    project.write(".npmrc", "OMIT=dev\nomit=dev.");
    assert_says!(project.ok("install --mode eager").stderr, "`OMIT` in .npmrc", "ignoring `dev.`", "1 package");
    project.write(".npmrc", [b"fund=false\nfund=false".to_vec(), wide("omit=dev\r\n")].concat());
    assert_says!(project.fails("install --mode eager"), ".npmrc:2", "save the file as UTF-8");
}

#[test]
fn run_takes_npms_workspace_flags() {
    needs!("npm");
    let sandbox = Sandbox::new();
    let link = registry(&sandbox);
    let project = with_npm(&sandbox, &link, "app").with("MOCHI_MODE", "eager");
    let says = |end| json!({ "go": format!("echo $npm_package_name in $(basename $PWD); {end}") });
    project.write(
        "package.json",
        json!({ "name": "top", "workspaces": ["w/z", "w/*"], "scripts": says("true") }).to_string(),
    );
    for (name, scripts) in [("x", says("exit 3")), ("y", says("true")), ("z", says("true")), ("none", json!({}))] {
        project.write(
            &format!("w/{name}/package.json"),
            json!({ "name": format!("@s/{name}"), "scripts": scripts }).to_string(),
        );
    }
    project.sh("npm install --package-lock-only");
    for (flags, lines) in
        [("-w @s/y -w w/z", 2), ("--workspaces --if-present --include-workspace-root", 4), ("-w w", 3), ("-w no", 0)]
    {
        let run = |program: &str| {
            let outcome = project.outcome(project.command("sh").args(["-c", &format!("{program} go {flags}")]));
            (outcome.code == Some(0), outcome.stdout)
        };
        let ours = run("$MOCHI run");
        assert_eq!((ours.1.lines().count(), ours), (lines, run("npm run -s")), "{flags}");
    }
}

#[test]
fn scripts_get_npms_settings_as_npm_gives_them() {
    needs!("npm");
    let sandbox = Sandbox::new();
    let link = registry(&sandbox);
    let project = with_npm(&sandbox, &link, "app").with("npm_config_fund", "false").with("NPM_CONFIG_Other_Key", "x");
    project.write("package.json", json!({ "scripts": { "postinstall": "env | sort > seen" } }).to_string());
    project.sh("npm install --package-lock-only --ignore-scripts");
    let settings = "Mixed-Case=Value\ncache=../cache\ncafile=~/ca.pem\nsave-exact=\nbin-links=true\ncolor=false\ntag=latest\n\
                    production=false\nlist[]=1\nlist[]=2\nunknown=false\nprefix=../prefix\n//host/:_authToken=secret\n@s:registry=x:/";
    for npmrc in ["", settings] {
        write(sandbox.root.join(".npmrc"), npmrc);
        let seen = |command: &str| {
            let lines = project.sh(&format!("{command} >&2; cat seen")).stdout;
            let is_own = |line: &&str| ["MOCHI_INSTALLING=", "_=", "SHLVL="].iter().any(|name| line.starts_with(name));
            BTreeSet::from_iter(lines.lines().filter(|line| !is_own(line)).map(str::to_owned))
        };
        let (ours, theirs) = (seen("$MOCHI install --mode eager"), seen("npm ci"));
        assert_eq!(Vec::from_iter(ours.difference(&theirs)), Vec::from_iter(theirs.difference(&ours)));
        assert!(ours.iter().any(|line| line.starts_with("npm_config_globalconfig=")));
    }
}
