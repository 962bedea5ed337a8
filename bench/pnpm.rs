//! Generated pnpm workspaces: how soon they are ready, and how soon one member has run its tests.

use serde_json::json;

use crate::support::*;
use crate::{SLOW, medians, megabytes, settle, time};

/// Each package needs three later ones, each twentieth has a command, and each member needs 25.
fn generate(project: &Project<'_>, packages: usize, members: usize) {
    let mut random = fastrand::Rng::with_seed(0);
    let mut lock = String::from("lockfileVersion: '9.0'\nimporters:\n  .: {}\n");
    for member in 0..members {
        let names =
            std::collections::BTreeSet::from_iter((0..25).map(|n| format!("p{}", (member * 25 + n) % packages)));
        let specs = serde_json::Value::from_iter(names.iter().map(|name| (name, "1")));
        project.write(
            &format!("w/m{member}/package.json"),
            json!({ "name": format!("m{member}"), "dependencies": specs }).to_string(),
        );
        lock += &format!("  w/m{member}:\n    dependencies:\n");
        lock.extend(
            names.iter().map(|name| format!("      {name}:\n        specifier: '1'\n        version: 1.0.0\n")),
        );
    }
    let (mut described, mut snapshots) = (String::new(), String::new());
    for number in 0..packages {
        let mut needed = std::collections::BTreeSet::from_iter((0..3).map(|_| random.usize(number..packages)));
        needed.remove(&number);
        let (id, has_bin) = (format!("p{number}@1.0.0"), number % 20 == 0);
        let manifest =
            json!({ "name": format!("p{number}"), "version": "1.0.0", "bin": has_bin.then_some("index.js") });
        let (manifest, index) =
            (manifest.to_string(), String::from_iter(needed.iter().map(|it| format!("require('p{it}');"))));
        let (noise, names) =
            (hex::encode(random_bytes(number as u64, 500)), ["a.js", "b.js", "c.js", "d.js", "e.js", "f.js"]);
        let files =
            [&names.map(|name| (name, &*noise))[..], &[("package.json", &manifest), ("index.js", &index)]].concat();
        let entry = project.sandbox.npm_package(&id, &files, json!({}));
        described += &format!("  {id}:\n    resolution: {{integrity: {}}}\n", entry["integrity"]);
        described += if has_bin { "    hasBin: true\n" } else { "" };
        snapshots += &format!("  {id}:{}\n", if needed.is_empty() { " {}" } else { "\n    dependencies:" });
        snapshots.extend(needed.iter().map(|other| format!("      p{other}: 1.0.0\n")));
    }
    lock += &format!("packages:\n{described}snapshots:\n{snapshots}");
    project.write("pnpm-lock.yaml", lock);
    project.write("pnpm-workspace.yaml", "packages: [w/*]");
    project.write("package.json", r#"{ "name": "all" }"#);
}

pub fn ready() {
    let sandbox = Sandbox::new();
    let link = Link::new(sandbox.registry());
    for (packages, members) in [(500, 20), (5000, 200)] {
        let origin = tools::PNPM.equip(sandbox.folder(&format!("generated-{packages}")).via(&link));
        generate(&origin, packages, members);
        let [unseen, answer, seen, next_answer, memory, peak] = medians(5, |round| {
            origin.sh("rm -rf $MOCHI_HOME/store/plans-v1");
            let [first, next] = ["first", "next"].map(|name| {
                let project = origin.checkout(&format!("{name}-{packages}-{round}"));
                settle();
                let install = time(|| project.ok("install"));
                let answer = install + time(|| std::fs::read_link(project.path("w/m0/node_modules/p0")).unwrap());
                let pid = project.pid();
                // It gives memory back a moment later.
                std::thread::sleep(std::time::Duration::from_millis(500));
                let measured = [install, answer, megabytes(pid, "VmRSS"), megabytes(pid, "VmHWM")];
                project.ok("unmount");
                measured
            });
            [first[0], first[1], next[0], next[1], first[2], first[3]]
        });
        println!(
            "{packages} packages and {members} members: `install` {unseen:.0} ms, first answer {answer:.0} ms; \
             in another checkout {seen:.0} and {next_answer:.0} ms; daemon {memory:.0} MB, {peak:.0} at its peak"
        );
    }
}

/// From an empty store, behind the link. The member's test loads all that it needs.
pub fn monorepo() {
    let sandbox = Sandbox::new();
    let link = Link::with(sandbox.registry(), SLOW);
    let origin = tools::PNPM.at(tools::PNPM.equip(sandbox.folder("origin")), &link.url);
    generate(&origin, 5000, 200);
    origin.write("w/m100/test.js", "Object.keys(require('./package.json').dependencies).forEach(it => require(it))");
    println!("| | `install` | with one member's test | packages fetched |\n|---|---|---|---|");
    let (all, filtered) = (tools::PNPM.frozen, format!("{} --filter m100", tools::PNPM.frozen));
    for (index, command) in ["$MOCHI install", all, &filtered].into_iter().enumerate() {
        let [install, total, fetched] = medians(3, |round| {
            let project = origin.checkout(&format!("c{index}-{round}")).home(&format!("h{index}-{round}"));
            let project = project.clone().with("HOME", project.in_home("user").display());
            settle();
            link.reset();
            let install = time(|| project.sh(command));
            let measured = [install, install + time(|| project.sh("node w/m100/test.js")), link.count(".tgz") as f64];
            project.ok("unmount");
            measured
        });
        println!("| `{command}` | {install:.0} ms | {total:.0} ms | {fetched} |");
    }
}
