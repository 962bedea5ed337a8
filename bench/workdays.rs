//! What people do with webapp all day, beside each peer: worktrees, branches and CI jobs.

use std::path::{Path, PathBuf};

use serde_json::{Value, json};

use crate::peers::{self, SET_UPS, set_up};
use crate::support::npm::reference;
use crate::support::{Link, Project, Sandbox};
use crate::webapp::{COMMANDS, link, run};
use crate::{SLOW, medians, settle, time};

/// mochi, or one of the peers' set-ups.
#[derive(Clone, Copy)]
struct Contender<'a>(Option<usize>, &'a Path);

fn contenders(tools: &Path) -> impl Iterator<Item = Contender<'_>> {
    [None].into_iter().chain((0..SET_UPS.len()).map(Some)).map(move |index| Contender(index, tools))
}

impl Contender<'_> {
    fn name(self) -> &'static str {
        self.0.map_or("mochi", |index| SET_UPS[index].0)
    }

    fn checkout<'a>(self, sandbox: &'a Sandbox, link: &Link, name: &str) -> Project<'a> {
        match self.0 {
            None => crate::webapp::fresh_like_a_peer(sandbox, name, link).home("home"),
            Some(index) => peers::checkout(sandbox, link, self.1, index, name),
        }
    }

    fn install(self, project: &Project<'_>) -> f64 {
        self.0.map_or_else(|| peers::mochi(project, "install"), |index| peers::install(project, self.1, index))
    }
}

pub fn worktrees() {
    let (tools, link, mut kept) = (set_up(&Sandbox::new()), link(SLOW), Vec::new());
    println!("| | ten installs | with the server run in each | disk, with the store |\n|---|---|---|---|");
    for contender in contenders(&tools) {
        let sandbox = Sandbox::new();
        let projects = Vec::from_iter((0..10).map(|index| contender.checkout(&sandbox, &link, &format!("w{index}"))));
        let times = projects.iter().map(|project| [contender.install(project), run(project, COMMANDS[0])]);
        let [installs, runs] = times.fold([0.0; 2], |[a, b], [install, run]| [a + install, b + run]);
        // What lies under a mount counts, and what it shows does not.
        projects.iter().filter(|_| contender.0.is_none()).for_each(|project| drop(project.ok("unmount")));
        let disk = sandbox.folder("").sh("du -sm . | cut -f1").stdout;
        println!("| {} | {installs:.0} ms | {:.0} ms | {} MiB |", contender.name(), installs + runs, disk.trim());
        drop(projects);
        // Deleting would slow whoever came next.
        kept.push(sandbox);
    }
}

/// The manifest and the lock, with 20 more dependencies at that version.
fn branch(project: &Project<'_>, version: &str) -> Vec<(&'static str, String)> {
    let parse = |name| serde_json::from_str::<Value>(&project.read(name)).unwrap();
    let added = Vec::from_iter((0..20).map(|index| {
        let (name, files) = (format!("extra{index}"), Vec::from_iter((0..30).map(|it| format!("lib/{it}.js"))));
        let files = Vec::from_iter(files.iter().map(|path| (path.as_str(), version)));
        let entry = project.sandbox.npm_package(&format!("{name}@{version}"), &files, json!({}));
        (name, entry["integrity"].as_str().unwrap().to_owned())
    }));
    let mut manifest = parse("package.json");
    added.iter().for_each(|(name, _)| manifest["dependencies"][name] = version.into());
    let name = ["pnpm-lock.yaml", "bun.lock", "package-lock.json"].into_iter().find(|it| project.path(it).exists());
    let (name, mut lock) = name.map(|name| (name, project.read(name))).unwrap();
    for (package, hash) in &added {
        let insertions = match name {
            "pnpm-lock.yaml" => vec![
                (
                    "\n    dependencies:\n",
                    format!("      {package}:\n        specifier: {version}\n        version: {version}\n"),
                ),
                ("\npackages:\n", format!("  {package}@{version}:\n    resolution: {{integrity: {hash}}}\n")),
                ("\nsnapshots:\n", format!("  {package}@{version}: {{}}\n")),
            ],
            "bun.lock" => vec![
                ("\"dependencies\": {", format!("\"{package}\": \"{version}\",")),
                ("\"packages\": {", format!("\"{package}\": [\"{package}@{version}\", \"\", {{}}, \"{hash}\"],")),
            ],
            _ => vec![
                ("\"dependencies\": {", format!("\"{package}\": \"{version}\",")),
                (
                    "\"packages\": {",
                    format!("\"node_modules/{package}\": {},", json!({ "version": version, "integrity": hash })),
                ),
            ],
        };
        insertions.iter().for_each(|(mark, text)| lock = lock.replacen(mark, &format!("{mark}{text}"), 1));
    }
    vec![("package.json", manifest.to_string()), (name, lock)]
}

pub fn branches() {
    let (tools, mut kept) = (set_up(&Sandbox::new()), Vec::new());
    println!("| `install`, and loading the 20 | to a new branch | back and forth |\n|---|---|---|");
    for contender in contenders(&tools) {
        let sandbox = Sandbox::new();
        sandbox.folder("registry").with("MIRROR", reference("webapp").mirror.display()).sh("ln -s \"$MIRROR\"/* .");
        let link = Link::with(sandbox.registry(), SLOW);
        let project = contender.checkout(&sandbox, &link, "app");
        let branches = Vec::from_iter((0..6).map(|major| format!("{major}.0.0")).map(|it| (branch(&project, &it), it)));
        let switch = |index: usize| {
            let (files, version) = &branches[index];
            files.iter().for_each(|(name, text)| project.write(name, text));
            let check = format!("test $(cat node_modules/extra*/index.js | grep -o @{version} | wc -l) = 20");
            [contender.install(&project), time(|| project.sh(&check))]
        };
        switch(0);
        let show = |[install, reading]: [f64; 2]| format!("{install:.0} + {reading:.0} ms");
        let [new, old] = [medians(5, |round| switch(round + 1)), medians(9, |round| switch(round % 2))].map(show);
        println!("| {} | {new} | {old} |", contender.name());
        drop(project);
        kept.push(sandbox);
    }
}

/// Each job starts with an empty home. A peer first unpacks an archive of its cache, which comes over the link.
pub fn ci() {
    const JOB: &str = "vitest run";
    let (tools, link, mut kept) = (set_up(&Sandbox::new()), link(SLOW), Vec::new());
    println!("| to the end of `{JOB}` | restoring | installing | all | downloaded |\n|---|---|---|---|---|");
    for contender in contenders(&tools) {
        let sandbox = Sandbox::new();
        let (earlier, shelf): (_, PathBuf) =
            (contender.checkout(&sandbox, &link, "earlier"), sandbox.folder("shelf").root);
        contender.install(&earlier);
        run(&earlier, JOB);
        earlier.clone().with("MOCHI_REMOTE_CACHE", format_args!("file://{}", shelf.display())).sh(match contender.0 {
            None => "$MOCHI profile save; $MOCHI materialize --push; $MOCHI unmount",
            Some(_) => "tar -C $HOME -c . | zstd -q > ../shelf/cache",
        });
        let cache = Link::with(&shelf, SLOW);
        let [restoring, installing, all, bytes] = medians(3, |round| {
            let job = earlier.checkout(&format!("job{round}")).home(&format!("home{round}")).with("CACHE", &cache.url);
            let job = job.with("HOME", sandbox.folder(&format!("runner{round}")).root.display());
            let job = job.with("MOCHI_REMOTE_CACHE", &cache.url).with("MOCHI_MODE", "mount");
            settle();
            [&link, &cache].iter().for_each(|it| it.reset());
            let restore = "curl -sf ${CACHE}cache | zstd -d | tar -C $HOME -x";
            let restoring = contender.0.map_or(0.0, |_| time(|| job.sh(restore)));
            let installing = contender.install(&job);
            [
                restoring,
                installing,
                restoring + installing + run(&job, JOB),
                (link.bytes() + cache.bytes()) as f64 / 1e6,
            ]
        });
        println!("| {} | {restoring:.0} ms | {installing:.0} ms | {all:.0} ms | {bytes:.0} MB |", contender.name());
        drop(earlier);
        kept.push(sandbox);
    }
}

/// What `mochi follow` adds to git's commands, in two clones of webapp that take turns.
pub fn follow() {
    const SCRIPTS: [(&str, &str); 3] = [
        ("two switches that leave the lock alone", "git switch -q same; git switch -q main"),
        (
            "`stash` and `stash pop` of another file",
            "echo >> server.cjs; git stash -q; git stash pop -q; git restore .",
        ),
        ("two switches that change 20 packages", "git switch -q other; git switch -q main"),
    ];
    let sandbox = Sandbox::new();
    let link = link(SLOW);
    sandbox.folder("").write(".gitconfig", "[user]\nname = test\nemail = test@example.com\n");
    let [plain, followed] = ["plain", "followed"].map(|name| {
        let project = crate::webapp::fresh_like_a_peer(&sandbox, name, &link);
        project.sh("echo node_modules > .gitignore; git init -qb main; git add .; git commit -qm first");
        project.sh("git switch -qc same; touch new; git add .; git commit -qm same; git switch -qc other main");
        for (name, text) in branch(&project, "1.0.0") {
            project.write(name, text);
        }
        project.sh("git commit -qam other; git switch -q main");
        project
    });
    followed.ok("follow");
    println!("| ms | without | with `mochi follow` |\n|---|---|---|");
    for (title, script) in SCRIPTS {
        let [without, with] = medians(21, |_| [&plain, &followed].map(|project| time(|| project.sh(script))));
        println!("| {title} | {without:.1} | {with:.1} |");
    }
}
