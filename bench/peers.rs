//! mochi beside bun, pnpm and uv, interleaved behind one link. It installs them under `target/`,
//! and rewrites the table and the chart of `docs/performance.md`.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::bare::{self, Bare};
use crate::support::snapshot::files;
use crate::support::{Link, Project, Sandbox, write};
use crate::webapp::{COMMANDS, link, run};
use crate::{SLOW, chart, graph, median, megabytes, settle, time};

const ROUNDS: u64 = 5;
/// In each round, for the cases that download nothing.
const REPEATS: usize = 3;
/// Fewer than this, and a walk has not reached a store that lies outside the project.
const ALL_FILES: usize = 55_000;
const BUN: &str = "bun install --frozen-lockfile --ignore-scripts";
const PNPM: &str = "pnpm install --frozen-lockfile --ignore-scripts --trust-lockfile";
/// Each set-up's name, command, and the file that configures it.
pub const SET_UPS: [(&str, &str, &str, &str); 4] = [
    ("bun", BUN, "bunfig.toml", "[install]\nlinker = 'hoisted'"),
    ("bun, global store", BUN, "bunfig.toml", "[install]\nlinker = 'isolated'\nglobalStore = true"),
    ("pnpm", PNPM, "pnpm-workspace.yaml", "enableGlobalVirtualStore: false"),
    ("pnpm, global store", PNPM, "pnpm-workspace.yaml", "enableGlobalVirtualStore: true"),
];

const EMPTY: &str = "`install`, empty store";
const FULL: &str = "`install`, full store";
const AGAIN: &str = "`install`, nothing to do";
const READ_ALL: &str = "`install` and reading every file";
const MATERIALIZE: &str = "`materialize`, empty store";
const EAGER_EMPTY: &str = "eager `install`, empty store";
const EAGER_FULL: &str = "eager `install`, full store";
const RESOLVE: &str = "resolving 500 packages";

const BARE: &str = "bare work";
/// What a lazy case costs beside its time.
const COSTS: [&str; 3] = ["downloaded", "the daemon afterwards", "at its peak"];

/// Times by case and tool, and megabytes by case and cost.
#[derive(Default)]
struct Results(BTreeMap<(String, &'static str), Vec<f64>>);

impl Results {
    fn add(&mut self, case: &str, tool: &'static str, time: f64) {
        self.0.entry((case.into(), tool)).or_default().push(time);
    }
}

fn first_result(command: &str) -> String {
    format!("`install` and `{command}`")
}

/// Returns the folder with the tools in `bin`, and with each one's lock of the project.
pub fn set_up(sandbox: &Sandbox) -> PathBuf {
    let folder = Path::new(env!("CARGO_TARGET_TMPDIR")).join("peers");
    if !folder.join("done").exists() {
        write(folder.join("package.json"), r#"{ "allowScripts": { "bun": true, "pnpm": true } }"#);
        let script = "npm install bun pnpm; python3 -m venv uv; uv/bin/pip install -q uv; top=$PWD
            mkdir -p bin; ln -sf $top/node_modules/.bin/bun $top/node_modules/.bin/pnpm $top/uv/bin/uv bin
            cd \"$0\"; $top/bin/pnpm import; mv pnpm-lock.yaml $top; $top/bin/bun install --lockfile-only
            mv bun.lock $top; touch $top/done";
        let project = sandbox.fixture("webapp", "locks").root;
        assert!(Command::new("sh").args(["-ec", script]).arg(project).current_dir(&folder).status().unwrap().success());
    }
    folder
}

/// The time to read every file below a folder, if that is all of the project's.
fn read_all(top: PathBuf) -> Option<f64> {
    let mut count = 0;
    let elapsed = time(|| count = files(top).iter().filter(|file| std::fs::read(file).is_ok()).count());
    (count >= ALL_FILES).then_some(elapsed)
}

pub fn timed(project: &Project<'_>, program: impl AsRef<Path>, words: &str) -> f64 {
    let mut command = project.command(program.as_ref());
    command.args(words.split(' '));
    settle();
    let mut outcome = None;
    let elapsed = time(|| outcome = Some(project.outcome(&mut command)));
    outcome.inspect(|it| assert_eq!(it.code, Some(0), "{words}: {}{}", it.stdout, it.stderr));
    elapsed
}

pub fn mochi(project: &Project<'_>, words: &str) -> f64 {
    timed(project, crate::support::sandbox::MOCHI, words)
}

fn ours(sandbox: &Sandbox, link: &Link, bare: &Bare, results: &mut Results) {
    let eager = crate::webapp::fresh_like_a_peer(sandbox, "eager", link);
    link.reset();
    results.add(EAGER_EMPTY, "mochi", mochi(&eager, "install --mode eager"));
    let (all, scratch) = (bare::archives(link), |name: &str| sandbox.root.join(format!("bare-{name}")));
    results.add(EAGER_EMPTY, BARE, bare.install(&all, &scratch("store"), Some(&scratch("first"))));
    for repeat in 0..REPEATS {
        let [linked, mounted] = ["linked", "mounted"].map(|name| eager.checkout(&format!("{name}{repeat}")));
        results.add(EAGER_FULL, "mochi", mochi(&linked, "install --mode eager"));
        let again = scratch(&repeat.to_string());
        results.add(EAGER_FULL, BARE, bare.install(&BTreeMap::new(), &scratch("store"), Some(&again)));
        results.add(FULL, "mochi", mochi(&mounted, "install"));
        results.add(AGAIN, "mochi", mochi(&mounted, "install"));
        [&linked, &mounted].iter().for_each(|project| _ = run(project, COMMANDS[0]));
        mounted.ok("unmount");
    }
    results.add(
        MATERIALIZE,
        "mochi",
        mochi(&crate::webapp::fresh_like_a_peer(sandbox, "materialize", link), "materialize"),
    );
    let writing = bare.install(&all, &scratch("other"), None);
    results.add(MATERIALIZE, BARE, writing);
    results.add(READ_ALL, BARE, writing + read_all(scratch("other")).unwrap());
    for (index, command) in COMMANDS.into_iter().map(Some).chain([None]).enumerate() {
        let (project, case) = (
            crate::webapp::fresh_like_a_peer(sandbox, &format!("cold{index}"), link),
            command.map_or(READ_ALL.into(), first_result),
        );
        link.reset();
        let install = mochi(&project, "install");
        let rest = command.map_or_else(|| read_all(project.path("node_modules")).unwrap(), |it| run(&project, it));
        results.add(EMPTY, "mochi", install);
        results.add(&case, "mochi", install + rest);
        let costs = [link.bytes() as f64 / 1e6, megabytes(project.pid(), "VmRSS"), megabytes(project.pid(), "VmHWM")];
        COSTS.into_iter().zip(costs).for_each(|(cost, size)| results.add(&case, cost, size));
        project.ok("unmount");
        settle();
        command.inspect(|it| results.add(&case, BARE, bare::fetch(&bare::archives(link)) + run(&eager, it)));
    }
}

/// webapp as that set-up has it. Its checkouts in one sandbox share a cache.
pub fn checkout<'a>(sandbox: &'a Sandbox, link: &Link, tools: &Path, index: usize, name: &str) -> Project<'a> {
    let (project, (_, command, file, settings)) = (sandbox.fixture("webapp", name), SET_UPS[index]);
    project.sh(&format!(
        "rm package-lock.json; cp '{}'/{}*lock* .",
        tools.display(),
        command.split(' ').next().unwrap()
    ));
    project.write(file, settings);
    project.write(".npmrc", format!("registry={}", link.url));
    project.with("HOME", sandbox.root.join(format!("user{index}")).display()).with("CI", "false")
}

pub fn install(project: &Project<'_>, tools: &Path, index: usize) -> f64 {
    let (program, words) = SET_UPS[index].1.split_once(' ').unwrap();
    timed(project, tools.join("bin").join(program), words)
}

fn theirs(sandbox: &Sandbox, link: &Link, tools: &Path, index: usize, results: &mut Results) {
    let name = SET_UPS[index].0;
    let first = checkout(sandbox, link, tools, index, &format!("first{index}"));
    let install = |project: &Project<'_>| install(project, tools, index);
    link.reset();
    let empty = install(&first);
    assert!(link.bytes() > 40_000_000, "{name} did not use the link");
    [EMPTY, MATERIALIZE, EAGER_EMPTY].iter().for_each(|case| results.add(case, name, empty));
    read_all(first.path("node_modules")).inspect(|reading| results.add(READ_ALL, name, empty + reading));
    for command in COMMANDS {
        // A layout under which a command fails has no time for it.
        let script = format!("PATH=$PWD/node_modules/.bin:$PATH; exec {command}");
        let mut works = false;
        let elapsed = time(|| works = first.outcome(first.command("/bin/sh").args(["-c", &script])).code == Some(0));
        works.then(|| results.add(&first_result(command), name, empty + elapsed));
    }
    for repeat in 0..REPEATS {
        let next = checkout(sandbox, link, tools, index, &format!("next{index}-{repeat}"));
        let full = install(&next);
        results.add(FULL, name, full);
        (name == "bun").then(|| results.add(EAGER_FULL, name, full));
        results.add(AGAIN, name, install(&next));
        run(&next, COMMANDS[0]);
    }
}

/// Both read the same graph from a local index, with no cache, and must choose the same versions.
fn resolve(tools: &Path, results: &mut Results) {
    let sandbox = Sandbox::new();
    crate::resolve::index(&sandbox, 500);
    let (project, mut pages) = (sandbox.project("app", &graph::roots(0)), BTreeMap::<_, String>::new());
    for graph::Release { name, version, needs } in graph::releases(500) {
        let need = |(name, range): &(String, String)| match range.as_str() {
            "2" => format!("Requires-Dist: {name}>=2\n"),
            exact if exact.starts_with('=') => format!("Requires-Dist: {name}={exact}\n"),
            lowest => format!("Requires-Dist: {name}>={lowest},<2\n"),
        };
        let metadata = format!(
            "Metadata-Version: 2.3\nName: {name}\nVersion: {version}\n{}",
            String::from_iter(needs.iter().map(need))
        );
        project.write(&format!("simple/{name}/{name}-{version}.dist-info"), metadata);
        *pages.entry(name.clone()).or_default() +=
            &format!("<a href='{0}'>{0}</a>\n", format_args!("{name}-{version}-py3-none-any.whl"));
    }
    pages.iter().for_each(|(name, page)| project.write(&format!("simple/{name}/index.html"), page));
    project.write("wheels.py", "import glob, zipfile\nfor path in glob.glob('simple/*/*.dist-info'):\n  \
        with zipfile.ZipFile(path[:-10] + '-py3-none-any.whl', 'w') as wheel: wheel.write(path, path.split('/')[2] + '/METADATA')");
    project.sh("python3 wheels.py; printf 'p0\\nbase<2\\n' > wants.txt");
    let python = project.sh("python3 -c 'import sys; print(sys.executable)'").stdout;
    for round in 0..11 {
        project.sh("rm -f mochi.lock chosen.txt");
        results.add(RESOLVE, "mochi", mochi(&project.clone().home(&format!("home{round}")), "pkg lock"));
        let words = format!(
            "pip compile -q wants.txt -o chosen.txt --index-url ./simple --python {} --cache-dir cache{round}",
            python.trim()
        );
        results.add(RESOLVE, "uv", timed(&project, tools.join("bin/uv"), &words));
    }
    assert_eq!(
        [
            project.read("mochi.lock").matches("version = \"1.14.0\"").count(),
            project.read("chosen.txt").matches("==1.14.0").count()
        ],
        [50; 2]
    );
}

pub fn compare() {
    let (tools, link, mut results) = (set_up(&Sandbox::new()), link(SLOW), Results::default());
    resolve(&tools, &mut results);
    let bare = Bare::load();
    // Nothing is deleted until the end, which would slow whoever came next.
    let rounds: Vec<_> = (0..crate::support::setting("MOCHI_BENCH_ROUNDS", ROUNDS)).map(|_| Sandbox::new()).collect();
    for (round, sandbox) in rounds.iter().enumerate() {
        for turn in (0..=SET_UPS.len()).map(|turn| (turn + round * 2) % (SET_UPS.len() + 1)) {
            match turn.checked_sub(1) {
                None => ours(sandbox, &link, &bare, &mut results),
                Some(index) => theirs(sandbox, &link, &tools, index, &mut results),
            }
        }
    }
    let versions = rounds[0].folder("versions").sh(&format!(
        "cd '{}/bin'; echo bun $(./bun -v), pnpm $(./pnpm -v), $(./uv -V | cut -d' ' -f1,2)",
        tools.display()
    ));
    publish(&results, versions.stdout.trim());
}

fn publish(results: &Results, versions: &str) {
    let installs = [EMPTY, FULL, AGAIN].map(str::to_owned).into_iter().chain(COMMANDS.map(first_result));
    let cases = installs.chain([READ_ALL, MATERIALIZE, EAGER_EMPTY, EAGER_FULL, RESOLVE].map(str::to_owned));
    let peers: Vec<_> = SET_UPS.iter().map(|(name, ..)| *name).chain(["uv"]).collect();
    let rule = |columns| "|---".repeat(columns);
    let mut table = format!(
        "| ms | mochi | {} | fastest peer ÷ mochi | {BARE} | fastest peer ÷ that |\n{}|\n",
        peers.join(" | "),
        rule(peers.len() + 5)
    );
    let mut costs = format!("| MB | {} |\n{}|\n", COSTS.join(" | "), rule(COSTS.len() + 1));
    let mut bars = Vec::new();
    for case in cases {
        let of = |tool| results.0.get(&(case.clone(), tool)).map(|times| median(times.clone()));
        let (peer, best) =
            peers.iter().filter_map(|&peer| Some((peer, of(peer)?))).min_by(|a, b| a.1.total_cmp(&b.1)).unwrap();
        let cells: Vec<_> = peers.iter().map(|&peer| of(peer).map_or("".into(), |time| format!("{time:.0}"))).collect();
        let ours = of("mochi").unwrap();
        let bare = of(BARE).map_or(" | ".into(), |bare| format!("{bare:.0} | {:.2}", best / bare));
        table += &format!("| {case} | {ours:.0} | {} | {:.2} | {bare} |\n", cells.join(" | "), best / ours);
        if let [Some(downloaded), Some(kept), Some(peak)] = COSTS.map(of) {
            costs += &format!("| {case} | {downloaded:.1} | {kept:.0} | {peak:.0} |\n");
        }
        bars.push((case, ours, peer, best));
    }
    let table = format!("{table}\nThe peers were {versions}.\n\n{costs}");
    println!("{table}");
    let docs = Path::new(env!("CARGO_MANIFEST_DIR")).join("docs");
    write(docs.join("peers.svg"), chart::svg(&bars));
    let page = std::fs::read_to_string(docs.join("performance.md")).unwrap();
    let [before, _, after] = page.split("<!-- peers -->\n").collect::<Vec<_>>()[..] else {
        panic!("the page needs two markers")
    };
    write(docs.join("performance.md"), [before, &table, after].join("<!-- peers -->\n"));
}
