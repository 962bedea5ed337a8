//! How soon generated pnpm workspaces of two sizes are ready.

use base64::Engine;
use serde_json::json;
use sha2::Digest;

use crate::support::*;
use crate::{medians, megabytes, settle, time};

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
    lock += "packages:\n";
    for number in 0..packages {
        let hash = base64::engine::general_purpose::STANDARD.encode(sha2::Sha512::digest(number.to_le_bytes()));
        let bin = if number % 20 == 0 { "    hasBin: true\n" } else { "" };
        lock += &format!("  p{number}@1.0.0:\n    resolution: {{integrity: sha512-{hash}}}\n{bin}");
    }
    lock += "snapshots:\n";
    for number in 0..packages {
        let needed = std::collections::BTreeSet::from_iter((0..3).map(|_| random.usize(number..packages)));
        lock += &format!("  p{number}@1.0.0:\n    dependencies:\n");
        lock.extend(needed.iter().filter(|other| **other != number).map(|other| format!("      p{other}: 1.0.0\n")));
    }
    project.write("pnpm-lock.yaml", lock);
    project.write("pnpm-workspace.yaml", "packages: [w/*]");
    project.write("package.json", "{}");
}

pub fn ready() {
    let sandbox = Sandbox::new();
    for (packages, members) in [(500, 20), (5000, 200)] {
        let [install, memory] = medians(5, |round| {
            let project = tools::PNPM.equip(sandbox.folder(&format!("generated-{packages}-{round}")));
            generate(&project, packages, members);
            settle();
            let measured = [time(|| project.ok("install")), megabytes(project.pid(), "VmHWM")];
            project.ok("unmount");
            measured
        });
        println!("{packages} packages and {members} members: {install:.0} ms; daemon {memory:.0} MB");
    }
}
