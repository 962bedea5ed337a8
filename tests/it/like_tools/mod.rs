//! Each tool beside mochi, in the releases that projects pin: its settings, credentials and scripts, its
//! own commands after mochi's install, and what is handed over to it.

mod afterwards;
mod handing_over;
mod packages;
mod scripts;
mod settings;

use serde_json::{Value, json};

use crate::support::npm::{offer, with_npm};
use crate::support::sandbox::Outcome;
use crate::support::tools::*;
use crate::support::*;

const PNPMS: [Tool; 4] = [PNPM_9, PNPM_10, PNPM_11, PNPM];
const ALL: [Tool; 7] = [PNPM_9, PNPM_10, PNPM_11, PNPM, YARN_1, YARN_4, BUN];
const BUILD: &str = "node -e \"require('fs').writeFileSync('built', '')\"";

/// A registry with a few packages, and a place for projects that use it.
struct Bench {
    sandbox: Sandbox,
    link: Link,
}

impl Bench {
    fn new() -> Self {
        let sandbox = Sandbox::new();
        let bench = Self { link: Link::new(sandbox.registry()), sandbox };
        for name in ["plain", "unused", "extra", "@s/scoped", "@t/other"] {
            bench.offer(name, &[], json!({}));
        }
        bench.offer(
            "cli",
            &[("cli.js", "#!/usr/bin/env node\nconsole.log('ran')")],
            json!({ "bin": { "cli": "cli.js" } }),
        );
        bench.offer("native", &[], json!({ "scripts": { "postinstall": BUILD } }));
        bench
    }

    fn offer(&self, name: &str, files: &[(&str, &str)], manifest: Value) {
        offer(&self.sandbox, &self.link, &format!("{name}@1.0.0"), files, manifest);
    }

    /// With a home folder of its own, where the tool's own file names the registry.
    fn project(&self, tool: Tool, folder: &str, mut manifest: Value) -> Project<'_> {
        let project = self.in_folder(tool, folder);
        (manifest["name"], manifest["version"], manifest["private"]) = ("app".into(), "1.0.0".into(), true.into());
        project.write("package.json", manifest.to_string());
        project.write("../user/.npmrc", format!("registry={}\n", self.link.url));
        project.write("../user/.yarnrc.yml", format!("npmRegistryServer: {}\n", self.link.url));
        project
    }

    fn in_folder(&self, tool: Tool, folder: &str) -> Project<'_> {
        let project = with_npm(&self.sandbox, &self.link, &format!("{folder}/app")).home(&format!("{folder}/home"));
        let mut project = tool.equip(project).with("HOME", self.sandbox.root.join(folder).join("user").display());
        project.env.retain(|(name, _)| name != "npm_config_registry");
        project
    }

    /// Another checkout of a project, with copies of the files in its home folder and none of its caches.
    fn twin(&self, tool: Tool, project: &Project<'_>, folder: &str) -> Project<'_> {
        let twin = self.in_folder(tool, folder);
        let skipped = "--exclude=./home --exclude=.cache --exclude=.local --exclude=./user/.yarn --exclude=.bun";
        project.sh(&format!("tar -C .. {skipped} -cf - . | tar -C {}/.. -xf -", twin.root.display()));
        twin
    }
}

fn attempt(project: &Project<'_>, script: &str) -> Outcome {
    project.outcome(project.command("sh").args(["-ec", script]))
}

/// The tool's frozen install, with scripts on.
fn frozen(tool: Tool) -> String {
    tool.frozen.replace(" --ignore-scripts", "").replace(" --mode=skip-build", "")
}

/// Runs the cases side by side, and fails with all that have gone wrong.
fn check_all<T: Sync>(cases: &[T], check: impl Fn(usize, &T) -> Result<(), String> + Sync) {
    let run = |parity: usize| {
        let own = cases.iter().enumerate().filter(|(index, _)| index % 2 == parity);
        Vec::from_iter(own.filter_map(|(index, case)| check(index, case).err()))
    };
    let failures =
        std::thread::scope(|scope| [scope.spawn(|| run(0)), scope.spawn(|| run(1))].map(|it| it.join().unwrap()));
    assert!(failures.concat().is_empty(), "{}", failures.concat().join("\n"));
}
