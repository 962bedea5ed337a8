//! Runs bun, Yarn or a hoisting pnpm beside `mochi install`, and compares what each package loads.

mod by_hand;
mod commands;
mod locks;

use std::collections::BTreeSet;

use serde_json::json;

use crate::like_pnpm::PATCH;
use crate::support::npm::{offer, with_npm};
use crate::support::tools::*;
use crate::support::*;

const ALL: [Tool; 7] = [PNPM_HOISTED, BUN, BUN_HOISTED, YARN_1, YARN_3, YARN_4, YARN_4_LINKED];

fn project<'a>(sandbox: &'a Sandbox, link: &Link, tool: Tool) -> Project<'a> {
    tool.at(tool.equip(with_npm(sandbox, link, tool.name)), &link.url)
}

fn loads(project: &Project<'_>) -> BTreeSet<String> {
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/it/like_others/loads.js");
    let lines = project.sh(&format!("node {script} . $(ls -d w/* 2>/dev/null)")).stdout;
    lines.lines().map(str::to_owned).collect()
}

/// Returns what is loaded or mochi's error, if the tool and every mode agree, and otherwise how they
/// differ.
fn compare(project: &Project<'_>, tool: Tool) -> Result<Result<BTreeSet<String>, String>, String> {
    let run = |name: &str, command: &str| {
        let folder = format!("../{}-{name}", project.root.file_name().unwrap().display());
        project.sh(&format!("cp -a . {folder}"));
        let copy = project.inside(&folder);
        let outcome = copy.outcome(copy.command("sh").args(["-ec", command]));
        let lines = (outcome.code == Some(0)).then(|| loads(&copy));
        copy.outcome(&mut copy.mochi("unmount"));
        (lines, outcome.stderr + &outcome.stdout)
    };
    let ((theirs, it_says), mut said) = (run("theirs", tool.frozen), String::new());
    for mode in modes().into_iter().rev().filter(|mode| *mode == "eager" || theirs.is_some()) {
        let (ours, output) = run(mode, &format!("$MOCHI install --ignore-scripts --mode {mode}"));
        // In a cycle of versions, Yarn's own tree may break its lock.
        let is_broken = |lines: &Option<BTreeSet<String>>| lines.as_ref().map(|it| it.contains("out of range"));
        let is_excused = [YARN_3, YARN_4].iter().any(|yarn| yarn.name == tool.name)
            && (is_broken(&ours), is_broken(&theirs)) == (Some(false), Some(true));
        if ours != theirs && !is_excused {
            let both = ours.as_ref().zip(theirs.as_ref());
            let only = both.map(|(a, b)| [(a, b), (b, a)].map(|(a, b)| Vec::from_iter(a.difference(b).take(8))));
            let (name, succeed) = (tool.name, (ours.is_some(), theirs.is_some()));
            return Err(format!(
                "({mode}, {name}) succeed: {succeed:?}, only in each: {only:#?}\n{output}{it_says:.600}"
            ));
        }
        said = output;
    }
    Ok(theirs.ok_or(said))
}

/// Fills the registry for `workspace`.
fn publish(sandbox: &Sandbox, link: &Link) {
    let command = "#!/usr/bin/env node\nconsole.log(require('.'), ...process.argv.slice(2).map(name => require(name)))";
    let platforms = json!({ "native-linux": "1", "native-mac": "1" });
    for (id, manifest) in [
        ("host@1.0.0", json!({ "dependencies": { "leaf": "1" } })),
        ("host@2.0.0", json!({ "dependencies": { "leaf": "2", "forced": "1" } })),
        ("leaf@1.0.0", json!({})),
        ("leaf@2.0.0", json!({})),
        ("leaf@3.0.0", json!({})),
        ("forced@1.0.0", json!({})),
        ("forced@2.0.0", json!({ "bin": { "deep": "cli.js" } })),
        ("@s/plugin@1.0.0", json!({ "peerDependencies": { "host": "*" }, "bin": { "plugin": "cli.js" } })),
        ("tool@1.0.0", json!({ "bin": { "old-tool": "cli.js" } })),
        ("tool@2.0.0", json!({ "bin": { "tool": "cli.js" }, "optionalDependencies": platforms })),
        ("native-linux@1.0.0", json!({ "os": ["linux"] })),
        ("native-mac@1.0.0", json!({ "os": ["darwin"], "dependencies": { "leaf": "3" } })),
        ("fixed@1.0.0", json!({})),
        ("far@1.0.0", json!({ "dependencies": { "leaf": "1" } })),
        (
            "built@1.0.0",
            json!({ "scripts": { "postinstall": "old-tool > made; ln -f $(node -p \"require.resolve('tool')\") twin.js || cp made twin.js; rm twin.js" }, "dependencies": { "tool": "1" } }),
        ),
    ] {
        offer(sandbox, link, id, &[("cli.js", &format!("{command} // {id}"))], manifest);
    }
}

/// A locked workspace with conflicting peers, platform packages, an alias, an override, commands,
/// packages from a folder, an archive, a URL and git; and where the tool has them, a patch, a
/// catalog and a linked folder.
fn workspace<'a>(sandbox: &'a Sandbox, link: &Link, tool: Tool) -> Project<'a> {
    let project = project(sandbox, link, tool);
    let repository = sandbox.folder("repository");
    if !repository.path(".git").exists() {
        publish(sandbox, link);
        repository.write("package.json", json!({ "name": "cloned", "version": "1.0.0" }).to_string());
        repository.sh(COMMIT);
    }
    let mut root = json!({
        "name": "app",
        "private": true,
        "workspaces": { "packages": ["w/*"] },
        "dependencies": {
            "fixed": "1", "older": "npm:tool@1", "tool": "2", "built": "1", "lib": "file:./lib", "packed": "file:./packed.tgz",
            "far": format!("{}far/-/far-1.0.0.tgz", link.url),
        },
        "devDependencies": { "x": "1.0.0" },
        "resolutions": { "forced": "2.0.0" },
        "scripts": { "go": "tool && x" },
    });
    let more = |text: &str| project.write(tool.settings.0, [tool.settings.1, text].concat());
    project.write("patches/fixed.patch", PATCH);
    match tool.command {
        "pnpm" => more(
            "overrides: {forced: 2.0.0}\npatchedDependencies: {fixed: patches/fixed.patch}\nallowBuilds: {built: true}\n",
        ),
        "bun" => {
            (root["workspaces"]["catalog"], root["dependencies"]["tool"]) = (json!({ "tool": "2" }), "catalog:".into());
            root["patchedDependencies"] = json!({ "fixed@1.0.0": "patches/fixed.patch" });
            root["overrides"] = json!({ "forced": "2.0.0", "far": { "leaf": "2.0.0" } });
            root["trustedDependencies"] = json!(["built"]);
        }
        _ if tool.is_berry() => {
            root["dependencies"]["fixed"] = "patch:fixed@npm%3A1.0.0#./patches/fixed.patch".into();
            root["dependencies"]["near"] = "portal:./near".into();
            root["dependenciesMeta"] = json!({ "built": { "built": true } });
            more("packageExtensions:\n  'built@*': {dependencies: {leaf: '3'}}\n");
        }
        _ => {
            (root["dependencies"]["near"], root["allowScripts"]) = ("link:./near".into(), json!({ "built": true }));
            // It is no dependency of the root's, so this does nothing.
            root["resolutions"]["host/leaf"] = "3.0.0".into();
            root["workspaces"]["nohoist"] = json!(["**/@s/plugin"]);
        }
    }
    // Yarn 2 and later would have npm pack it, over a protocol that they know.
    if !tool.is_berry() {
        root["dependencies"]["cloned"] = format!("git+file://{}", repository.root.display()).into();
    }
    let write = |folder: &str, name: &str, mut manifest: serde_json::Value| {
        (manifest["name"], manifest["version"]) = (name.into(), "1.0.0".into());
        project.write(&format!("{folder}/package.json"), manifest.to_string());
    };
    let scripts = json!({ "go": "plugin host" });
    write(
        "w/x",
        "x",
        json!({ "bin": "cli.js", "scripts": scripts, "dependencies": { "host": "1", "@s/plugin": "1", "y": "^1.0.0" } }),
    );
    write(
        "w/y",
        "y",
        json!({ "scripts": scripts, "dependencies": { "host": "2", "@s/plugin": "1" }, "devDependencies": { "leaf": "1" } }),
    );
    project
        .sh(&format!("{}edit w/y/package.json 'it.dependencies.inner = `file:./inner.tgz`'", crate::like_npm::TOOLS));
    write("inner/package", "inner", json!({}));
    project.sh("tar czf w/y/inner.tgz -C inner package; rm -r inner");
    write("lib", "lib", json!({ "dependencies": { "leaf": "2" } }));
    write("near", "near", if tool == YARN_4 { json!({ "dependencies": { "leaf": "3" } }) } else { json!({}) });
    write("package", "packed", json!({}));
    project.write("w/x/cli.js", "#!/usr/bin/env node\nconsole.log('from x')");
    project.write("package.json", root.to_string());
    project.sh("tar czf packed.tgz package; rm -r package");
    tool.write_lock(&project);
    link.reset();
    project
}
