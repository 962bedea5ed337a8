//! Install scripts, unplugged packages and `mochi run SCRIPT`.

use serde_json::{Value, json};

use crate::support::*;

/// A package whose manifest has these scripts.
fn scripted(sandbox: &Sandbox, id: &str, scripts: Value, mut entry: Value) -> Value {
    let (name, version) = id.rsplit_once('@').unwrap();
    let manifest = json!({ "name": name, "version": version, "scripts": scripts }).to_string();
    entry["hasInstallScript"] = true.into();
    sandbox.npm_package(id, &[("package.json", &manifest)], entry)
}

fn logs(word: &str) -> String {
    format!("echo {word} >> \"$INIT_CWD/log\"")
}

#[test]
fn allowed_scripts_run_once_in_dependency_order_and_write_only_here() {
    for mode in modes() {
        let sandbox = Sandbox::new();
        let builds = |name| json!({ "preinstall": logs(name), "postinstall": "echo built >> index.js" });
        let packages = json!({
            "": {
                "dependencies": { "a": "1", "denied": "1", "stranger": "1", "user": "1" },
                "allowScripts": { "a": true, "z@1.0.0 || 2.0.0": true, "denied": false, "stranger@^1": true },
                "scripts": { "preinstall": logs("$npm_lifecycle_event"), "prepare": format!("$MOCHI run -- true && {}", logs("prepare")) },
            },
            "node_modules/a": scripted(&sandbox, "a@1.0.0", builds("a"), json!({ "dependencies": { "user": "1" } })),
            "node_modules/user": sandbox.npm_package("user@1.0.0", &[], json!({ "dependencies": { "z": "1" } })),
            "node_modules/z": scripted(&sandbox, "z@1.0.0", builds("z"), json!({})),
            "node_modules/denied": scripted(&sandbox, "denied@1.0.0", builds("denied"), json!({})),
            "node_modules/stranger": scripted(&sandbox, "stranger@1.0.0", builds("stranger"), json!({})),
        });
        let project = sandbox.npm_project("app", packages).with("MOCHI_MODE", mode);
        let said = project.ok("install").stderr;
        assert_says!(
            said,
            "skipped the install scripts of stranger; ",
            "--allow-scripts stranger",
            "rule `stranger@^1`"
        );
        assert_eq!(project.read("log"), "z\na\npreinstall\nprepare\n");
        assert_says!(project.sh("cat \"$(realpath node_modules/user)/../z/index.js\"").stdout, "built");
        assert_eq!(project.json("status --verify")["edited"], json!([]));

        project.sh("rm log; $MOCHI run -- true; $MOCHI install; $MOCHI pkg cache verify");
        assert_eq!(project.read("log"), "preinstall\nprepare\n");
        project.sh("rm log; $MOCHI install --allow-scripts stranger,denied");
        assert_eq!(project.read("log"), "stranger\npreinstall\nprepare\n");

        let other = project.checkout("other");
        other.write(".npmrc", "strict-allow-scripts=true");
        assert_says!(other.fails("install"), "M057_NPM_E007", "scripts: stranger\n");
        other.ok("install --ignore-scripts");
        assert!(!other.read("node_modules/z/index.js").contains("built"));
    }
}

#[test]
fn a_package_cannot_borrow_an_allowed_name() {
    let sandbox = Sandbox::new();
    let link = Link::new(sandbox.registry());
    let runs = json!({ "install": logs("$npm_package_name") });
    let url = format!("{}lookalike/-/lookalike-1.0.0.tgz", link.url);
    let packages = json!({
        "": {
            "dependencies": { "trusted": "npm:evil@1", "lookalike": url, "alias": "npm:good@1" },
            "allowScripts": { "trusted": true, "lookalike": true, "good": true },
        },
        "node_modules/trusted": scripted(&sandbox, "evil@1.0.0", runs.clone(), json!({})),
        "node_modules/lookalike": scripted(&sandbox, "lookalike@1.0.0", runs.clone(), json!({ "resolved": url })),
        "node_modules/alias": scripted(&sandbox, "good@1.0.0", runs, json!({})),
    });
    let project = sandbox.npm_project("app", packages);
    assert_says!(project.ok("install --mode eager").stderr, format!("scripts of evil, {url};"));
    project.ok(&format!("install --mode eager --allow-scripts {url}"));
    assert_eq!(project.read("log"), "good\nlookalike\n");
}

#[test]
fn the_next_install_mends_a_failed_or_killed_script() {
    for mode in modes() {
        let sandbox = Sandbox::new();
        let step = json!({ "install": "mkdir half && echo the reason && sh $INIT_CWD/step && touch done" });
        let packages = json!({
            "": { "allowScripts": { "a": true, "extra": true }, "scripts": { "postinstall": "test -f ready" } },
            "node_modules/a": scripted(&sandbox, "a@1.0.0", step, json!({})),
            "node_modules/extra": scripted(&sandbox, "extra@1.0.0", json!({ "install": format!("{}; false", logs("extra")) }), json!({ "optional": true })),
        });
        let project = sandbox.npm_project("app", packages).with("MOCHI_MODE", mode);
        project.write("step", "exit 3");
        assert_says!(project.fails("install"), "M057_NPM_E006", "node_modules/a failed (exit status: 3)", "the reason");
        assert_eq!(project.json("status")["up_to_date"], false);
        project.write("step", "kill -9 $(cat $INIT_CWD/pid); exit 1");
        project.sh("sh -c 'echo $$ > pid; exec $MOCHI install' || test $? = 137");
        project.write("step", "");
        assert_says!(project.fails("run -- true"), "leaving out an optional package", "script of the project failed");
        project.sh("touch ready; $MOCHI run -- test -f node_modules/a/done; test ! -e node_modules/extra");
        assert_eq!((project.read("log").as_str(), &project.json("status")["up_to_date"]), ("extra\n", &json!(true)));
    }
}

#[test]
fn an_edit_to_an_unplugged_package_survives_or_is_set_aside() {
    for mode in modes() {
        let sandbox = Sandbox::new();
        let packages = |version: &str| {
            json!({
                "node_modules/@s/a": sandbox.npm_package(&format!("@s/a@{version}"), &[("cli.js", "#!/bin/sh\necho old\n")], json!({ "bin": { "a": "cli.js" } })),
                "node_modules/@s/a/node_modules/inner": sandbox.npm_package("inner@1.0.0", &[], json!({})),
            })
        };
        let project = sandbox.npm_project("app", packages("1.0.0")).with("MOCHI_MODE", mode);
        project.ok("install");
        assert_says!(project.fails("unplug innre"), "did you mean `inner`?");
        project.sh("$MOCHI unplug inner; echo 'echo new' >> node_modules/@s/a/cli.js; $MOCHI pkg cache verify");
        for mode in modes().into_iter().chain([mode]) {
            project.ok(&format!("install --mode {mode}"));
            assert_eq!(project.sh("node_modules/.bin/a; $MOCHI -q status --verify > /dev/null").stdout, "old\nnew\n");
        }
        project.npm_lock(packages("2.0.0"));
        assert_says!(project.ok("install").stderr, "that copy is now node_modules/.mochi-edited/@s+a-1");
        assert_says!(project.read("node_modules/.mochi-edited/@s+a-1/cli.js"), "new");
        project.sh("rm -r node_modules/@s; $MOCHI install; test ! -L node_modules/@s/a");
        assert!(!project.ok("unplug --undo inner").stderr.contains("warning"));
        assert_eq!(project.json("status")["unplugged"], json!([]));
        project.sh("$MOCHI unplug @s/a; touch node_modules/@s/a/mine");
        assert_says!(project.ok("clean").stderr, "@s+a-2");
        assert_eq!(project.sh("ls -A node_modules").stdout, ".mochi-edited\n");
    }
}

#[test]
fn no_script_or_other_installer_costs_an_edit() {
    let sandbox = Sandbox::new();
    let once = json!({ "install": "mkdir build && echo edit >> ../marked/index.js" });
    let packages = json!({
        "": { "allowScripts": { "once": true }, "dependenciesMeta": { "marked": { "unplugged": true } } },
        "node_modules/once": scripted(&sandbox, "once@1.0.0", once, json!({ "optional": true })),
        "node_modules/marked": sandbox.npm_package("marked@1.0.0", &[], json!({})),
        "node_modules/early": sandbox.npm_package("early@1.0.0", &[], json!({})),
    });
    let project = sandbox.npm_project("app", packages);
    project.sh("$MOCHI install --mode eager --link-mode copy; echo edit >> node_modules/early/index.js");
    project.sh("touch node_modules/.package-lock.json; $MOCHI unplug early; echo edit >> node_modules/once/index.js");
    assert_eq!(project.sh("ls node_modules/.mochi-edited").stdout, "early-1\n");
    // Another node runs the script again, and this time it fails.
    project.sh("mkdir bin; touch bin/node; PATH=$PWD/bin:$PATH $MOCHI run -- true; $MOCHI clean");
    assert_eq!(
        project.sh("cd node_modules/.mochi-edited; grep -l edit */index.js | xargs").stdout,
        "early-1/index.js marked-1/index.js once-1/index.js\n"
    );
}

#[test]
fn a_patch_gets_a_fresh_package_and_reaches_no_other_project() {
    for mode in modes() {
        let sandbox = Sandbox::new();
        let apply = "cd node_modules/@s/patched; cat $INIT_CWD/patches/* | tee $(cat $INIT_CWD/patches/*) >> index.js";
        let packages = json!({
            "": { "scripts": { "postinstall": apply } },
            "node_modules/@s/patched": sandbox.npm_package("@s/patched@1.0.0", &[], json!({})),
            "node_modules/writer": scripted(&sandbox, "writer@1.0.0", json!({ "install": "false" }), json!({})),
        });
        let project = sandbox.npm_project("app", packages).with("MOCHI_MODE", mode);
        project.write("patches/@s+patched+1.0.0.patch", "first");
        project.sh("$MOCHI install; echo generated >> node_modules/writer/index.js");
        project.write("patches/@s+patched+1.0.0.patch", "second");
        assert!(!project.ok("install").stderr.contains("warning"));
        assert_eq!(project.sh("ls node_modules/@s/patched | xargs").stdout, "index.js package.json second\n");
        assert_eq!(project.json("status")["edited"], json!(["node_modules/writer"]));
        assert_eq!(project.json("pkg cache verify")["damaged"], json!([]));
    }
}

#[test]
fn a_failed_optional_package_takes_what_only_it_needs_with_it() {
    for mode in modes() {
        let sandbox = Sandbox::new();
        let needy = json!({ "optional": true, "dependencies": { "helper": "1" } });
        let packages = json!({
            "": { "optionalDependencies": { "extra": "1" }, "allowScripts": { "extra": true } },
            "node_modules/extra": scripted(&sandbox, "extra@1.0.0", json!({ "install": "touch half; test -f $INIT_CWD/ready" }), needy),
            "node_modules/helper": sandbox.npm_package("helper@1.0.0", &[], json!({ "optional": true })),
        });
        let project = sandbox.npm_project("app", packages).with("MOCHI_MODE", mode);
        let listed =
            project.sh("$MOCHI install; ls -A node_modules; grep -c helper node_modules/.package-lock.json || true");
        assert_eq!(listed.stdout, ".package-lock.json\n0\n");
        assert_eq!(
            project.sh("touch ready; rm -r node_modules; $MOCHI install; ls node_modules").stdout,
            "extra\nhelper\n"
        );
    }
}

#[test]
fn workspaces_run_their_scripts_and_get_their_bins() {
    for mode in modes() {
        let sandbox = Sandbox::new();
        let packages = json!({
            "node_modules/a": { "link": true, "resolved": "packages/a" },
            "node_modules/b": { "link": true, "resolved": "packages/b" },
            "packages/a": { "version": "1.0.0", "dependencies": { "b": "1" } },
            "packages/b": { "version": "1.0.0", "bin": { "b": "cli.sh" } },
        });
        let project = sandbox.npm_project("app", packages);
        project.write(
            "packages/a/package.json",
            json!({ "scripts": { "postinstall": "b > out" }, "dependencies": { "b": "1" } }).to_string(),
        );
        project.write(
            "packages/b/package.json",
            json!({ "scripts": { "prepare": "echo echo made > cli.sh" }, "bin": { "b": "cli.sh" } }).to_string(),
        );
        project.ok(&format!("install --mode {mode}"));
        assert_eq!(project.read("packages/a/out"), "made\n");
    }
}

#[test]
fn scripts_see_what_npm_run_shows_them() {
    needs!("npm");
    let sandbox = Sandbox::new();
    let show = "env | grep -E '^(npm_(package|lifecycle|execpath|node_|config_(node_gyp|local|custom))|INIT_CWD|NODE)' | sort; \
                pwd; echo \"$PATH\" | cut -d: -f1-2; command -v node-gyp; echo $#; printf '[%s]'";
    let scripts = json!({ "preshow": "echo before", "show": show, "postshow": "echo after; exit 7", "dev": "tool" });
    let tool = sandbox.npm_package("tool@1.0.0", &[("t", "#!/bin/sh\necho tool")], json!({ "bin": "t", "dev": true }));
    let root = json!({ "version": "1.2.3", "config": { "port": 80, "list": ["x", false] }, "scripts": scripts });
    let project = sandbox.npm_project("app", json!({ "": root, "node_modules/tool": tool }));
    project.write(
        ".npmrc",
        "custom-key=1\ncustom-off=false\nomit=dev\nnode-options=--no-warnings\n//host/:_authToken=secret",
    );
    project.sh("mkdir deep; $MOCHI install --include dev");
    let [ours, npms] = ["$MOCHI", "npm -s"].map(|tool| {
        let text = project.inside("deep").sh(&format!("{tool} run show -- 'a b' '$HOME;' \"it's\" || echo $?")).stdout;
        Vec::from_iter(text.lines().filter(|line| !line.starts_with("npm_lifecycle_script")).map(str::to_owned))
    });
    assert_eq!(ours, npms);
    assert_says!(ours.join("\n"), "before", "npm_package_config_list_0=x", "[a b][$HOME;][it's]after\n7");
    assert_eq!(project.clone().with("NODE_ENV", "production").ok("run dev").stdout, "tool\n");
    assert_says!(project.fails("run shwo"), "M057_NPM_E008", "did you mean `show`?");
    assert_says!(project.ok("run").stdout + &project.ok("run --if-present absent").stdout, "dev: tool\n");
}
