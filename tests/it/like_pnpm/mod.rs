//! Runs `pnpm install --frozen-lockfile` and `mochi install` on the same input, and compares how
//! they end and what they leave. pnpm comes from npm's registry, so these need the network once.

mod commands;
pub mod locks;

use std::collections::BTreeSet;

use serde_json::json;

use crate::like_npm::TOOLS;
use crate::support::npm::{offer, tool, with_npm};
use crate::support::*;

/// They write versions 9 and 6 of the lock.
const PNPM: &str = "12.30.1";
const OLD_PNPM: &str = "8.15.9";

fn with_pnpm<'a>(sandbox: &'a Sandbox, link: &Link, folder: &str, version: &str) -> Project<'a> {
    let path = format!("{}:{}", tool("pnpm", version).display(), std::env::var("PATH").unwrap());
    with_npm(sandbox, link, folder)
        .with("PATH", path)
        .with("pnpm_config_registry", &link.url)
        .with("pnpm_config_update_notifier", false)
        // pnpm 8 hoists from its members in the order in which the reads of their `.npmrc` happen to end.
        .with("UV_THREADPOOL_SIZE", if version == OLD_PNPM { 1 } else { 4 })
}

/// Every link with its target, every file with its hash and whether it can be run, and the names of the commands.
fn tree(project: &Project<'_>) -> BTreeSet<String> {
    let find = "find . \\( -name '.mochi*' -o -name '.pnpm-*' -o -name .modules.yaml -o -name lock.yaml \\) -prune -o -path '*/node_modules/*' \
                \\( -path '*/.bin/*' -print -o -type l -printf '%p -> %l\\n' -o -type f -exec cksum {} + \\( -perm -u+x -printf '%p runs\\n' -o -true \\) \\)";
    // pnpm leaves commands of omitted optional packages, which lead nowhere.
    let is_broken = |line: &str| {
        let script = if line.contains("/.bin/") { project.read(line) } else { String::new() };
        let target = script.lines().find_map(|line| line.strip_prefix("# cmd-shim-target="));
        target.is_some_and(|target| !project.path(line).with_file_name(target).exists())
    };
    // A member's `.bin` may be a link into the mount.
    let served = "find . -type l -name .bin -exec sh -c 'ls -d $0/*' {} \\;";
    let listing = project.sh(&format!("{find}; {served}")).stdout;
    listing.lines().filter(|line| !line.contains("/.bin -> ") && !is_broken(line)).map(str::to_owned).collect()
}

/// Returns the tree or mochi's error, if pnpm and every mode agree, and otherwise how they differ.
fn compare(
    project: &Project<'_>,
    their_flags: &str,
    our_flags: &str,
) -> Result<Result<BTreeSet<String>, String>, String> {
    let run = |name: &str, command: &str| {
        let folder = format!("{}-{name}", project.root.file_name().unwrap().display());
        project.sh(&format!("cp -a . ../{folder}"));
        let copy = project.inside(&format!("../{folder}"));
        let outcome = copy.outcome(copy.command("sh").args(["-ec", command]));
        let tree = (outcome.code == Some(0)).then(|| tree(&copy));
        copy.outcome(&mut copy.mochi("unmount"));
        (tree, outcome.stderr + &outcome.stdout)
    };
    let (theirs, pnpm_says) = run("pnpm", &format!("pnpm install --frozen-lockfile {their_flags}"));
    let mut said = String::new();
    for mode in modes().into_iter().filter(|mode| *mode == "eager" || theirs.is_some()) {
        let (ours, output) = run(mode, &format!("$MOCHI install --mode {mode} {our_flags}"));
        if ours != theirs {
            let both = ours.as_ref().zip(theirs.as_ref());
            let only =
                both.map(|(a, b)| (Vec::from_iter(a.difference(b).take(12)), Vec::from_iter(b.difference(a).take(12))));
            return Err(format!(
                "({mode}, pnpm) succeed: {:?}, only in each: {only:#?}\n{output}{pnpm_says:.600}",
                (ours.is_some(), theirs.is_some())
            ));
        }
        said = output;
    }
    Ok(theirs.ok_or(said))
}

pub const PATCH: &str = "diff --git a/index.js b/index.js\nindex 1..2 100644\n--- a/index.js\n+++ b/index.js\n@@ -1 +1 @@ function main() {\n\
                     -module.exports = 'fixed@1.0.0'\n\\ No newline at end of file\n+module.exports = 'patched'\n\
                     diff --git a/new.js b/new.js\nnew file mode 100644\nindex 0..1\n--- /dev/null\n+++ b/new.js\n@@ -0,0 +1 @@\n+new\n";

/// A locked workspace with conflicting peers, a patch, a catalog, an alias, an injected member,
/// local packages, commands, a script and another platform's package.
fn workspace<'a>(sandbox: &'a Sandbox, link: &Link, version: &str) -> Project<'a> {
    let command = "#!/usr/bin/env node\nconsole.log(require('.'), ...process.argv.slice(2).map(name => require(name)))";
    for (id, manifest) in [
        ("host@1.0.0", json!({ "dependencies": { "leaf": "1" } })),
        ("host@2.0.0", json!({ "dependencies": { "leaf": "2", "Capital": "1" } })),
        ("leaf@1.0.0", json!({})),
        ("leaf@2.0.0", json!({})),
        ("leaf@3.0.0", json!({})),
        ("Capital@1.0.0", json!({ "bin": { "capital": "cli.js" } })),
        ("@s/plugin@1.0.0", json!({ "peerDependencies": { "host": "*" } })),
        ("tool@1.0.0", json!({ "bin": "cli.js" })),
        ("tool@2.0.0", json!({ "bin": "cli.js" })),
        ("eslint-thing@1.0.0", json!({ "bin": "cli.js" })),
        ("fixed@1.0.0", json!({ "dependencies": { "eslint-thing": "1" } })),
        ("mac@1.0.0", json!({ "os": ["darwin"], "dependencies": { "leaf": "3" } })),
        ("built@1.0.0", json!({ "scripts": { "postinstall": "tool > made" }, "dependencies": { "tool": "1" } })),
    ] {
        // pnpm would link equal files together, and one's mode would be all's.
        offer(sandbox, link, id, &[("cli.js", &format!("{command} // {id}"))], manifest);
    }
    let (project, is_old) = (with_pnpm(sandbox, link, "locked", version), version == OLD_PNPM);
    let mut settings =
        json!({ "patchedDependencies": { "fixed@1.0.0": "patches/fixed.patch" }, "overrides": { "Capital": "1.0.0" } });
    let mut root = json!({
        "name": "app",
        "dependencies": { "fixed": "1", "older": "npm:tool@1", "tool": if is_old { "2" } else { "catalog:" }, "built": "1", "lib": "file:lib" },
        "devDependencies": { "x": "workspace:*" },
        "optionalDependencies": { "mac": "1" },
        "scripts": { "go": "tool" },
    });
    match is_old {
        true => root["pnpm"] = std::mem::replace(&mut settings, json!({})),
        false => (settings["catalog"], settings["allowBuilds"]) = (json!({ "tool": "2" }), json!({ "built": true })),
    }
    settings["dedupeInjectedDeps"] = false.into();
    settings["packages"] = json!(["w/*"]);
    let member = |name: &str, more: serde_json::Value| {
        let mut manifest =
            json!({ "name": name, "version": "1.0.0", "scripts": { "go": "node -p \"require('host')\"" } });
        manifest.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
        project.write(&format!("w/{name}/package.json"), manifest.to_string());
    };
    member(
        "x",
        json!({ "bin": "cli.js", "dependencies": { "host": "1", "@s/plugin": "1", "y": "workspace:^" }, "dependenciesMeta": { "y": { "injected": true } } }),
    );
    member(
        "y",
        json!({ "dependencies": { "host": "2", "@s/plugin": "1" }, "devDependencies": { "leaf": "1", "near": "link:../../lib" } }),
    );
    project.write("w/x/cli.js", "#!/usr/bin/env node\nconsole.log('from x')");
    project.write(
        "lib/package.json",
        json!({ "name": "lib", "version": "1.0.0", "dependencies": { "leaf": "2" } }).to_string(),
    );
    project.write("package.json", root.to_string());
    project.write("pnpm-workspace.yaml", settings.to_string());
    project.write("patches/fixed.patch", PATCH);
    project.sh("pnpm install --lockfile-only; rm -rf node_modules");
    link.reset();
    project
}
