//! On `fixtures/webapp`, beside the plain `node_modules` that `npm ci` gives.

use std::time::Duration;

use crate::support::npm::reference;
use crate::support::snapshot::files;
use crate::support::{Link, Model, Project, Sandbox, write};
use crate::{SLOW, medians, megabytes, reported, settle, time};

pub const COMMANDS: [&str; 5] = ["node server.cjs", "tsc", "eslint src", "vitest run", "vite build"];

pub fn link(model: Model) -> Link {
    Link::with(reference("webapp").mirror, model)
}

/// A fresh checkout with an empty store.
pub fn fresh<'a>(sandbox: &'a Sandbox, name: &str, link: &Link) -> Project<'a> {
    write(sandbox.root.join("ca.pem"), &link.certificate);
    let project = sandbox.fixture("webapp", name).via(link).home(&format!("{name}-home"));
    project.with("SSL_CERT_FILE", sandbox.root.join("ca.pem").display())
}

/// A copy, since tools write to it and the tests compare with the original.
fn plain(sandbox: &Sandbox) -> Project<'_> {
    let project = sandbox.folder("plain").with("ORIGINAL", reference("webapp").project.display());
    project.sh("cp -a \"$ORIGINAL/.\" .; sync");
    project
}

pub fn run(project: &Project<'_>, command: &str) -> f64 {
    time(|| project.sh(&format!("PATH=$PWD/node_modules/.bin:$PATH; exec {command}")))
}

pub fn install() {
    let (sandbox, link) = (Sandbox::new(), link(SLOW));
    let [first, answer, again, planning, idle] = medians(21, |round| {
        let project = fresh(&sandbox, &format!("c{round}"), &link);
        settle();
        let asking = || std::fs::metadata(project.path("node_modules/.bin")).unwrap();
        let times = [time(|| project.ok("install")), time(asking), time(|| project.ok("install"))];
        project.sh("rm -r $MOCHI_HOME/store/plans-v1");
        let more = [reported(&project.ok("status -v").stderr, "planned in "), megabytes(project.pid(), "VmRSS")];
        project.ok("unmount");
        [times[0], times[0] + times[1], times[2], more[0], more[1]]
    });
    println!(
        "install {first:.1} ms; first answer {answer:.1} ms; nothing to do {again:.1} ms; \
         reading the lock {planning:.1} ms; daemon {idle:.0} MB"
    );
}

pub fn commands() {
    let (sandbox, link) = (Sandbox::new(), link(Model::default()));
    let (project, plain) = (fresh(&sandbox, "app", &link), plain(&sandbox));
    project.ok("materialize");
    settle();
    println!("| command | plain | first run after mounting | second run | third run |\n|---|---|---|---|---|");
    for command in COMMANDS {
        run(&plain, command);
        // The machine's speed drifts, so each ratio is to the plain runs on both sides of it.
        let [base, first, second, third] = medians(11, |_| {
            project.sh("$MOCHI unmount; $MOCHI install");
            let [before, first, second, third, after] =
                [&plain, &project, &project, &project, &plain].map(|it| run(it, command));
            let base = before.midpoint(after);
            [base, first / base, second / base, third / base]
        });
        println!("| `{command}` | {base:.0} ms | {first:.2}× | {second:.2}× | {third:.2}× |");
    }
}

pub fn read_all() {
    let (sandbox, link) = (Sandbox::new(), link(Model::default()));
    let (project, plain) = (fresh(&sandbox, "app", &link), plain(&sandbox));
    project.ok("materialize");
    settle();
    let read = |top: std::path::PathBuf| {
        time(|| files(top).iter().map(|file| std::fs::read(file).unwrap().len()).sum::<usize>())
    };
    read(plain.path("node_modules"));
    let [base, first, second, memory] = medians(3, |_| {
        project.sh("$MOCHI unmount; $MOCHI install");
        let times = [plain.path("node_modules"), project.path("node_modules"), project.path("node_modules")].map(read);
        [times[0], times[1], times[2], megabytes(project.pid(), "VmRSS")]
    });
    println!(
        "plain {base:.0} ms; first pass {:.2}×; second pass {:.2}×; daemon {memory:.0} MB",
        first / base,
        second / base
    );
}

pub fn write_cache() {
    let (sandbox, link) = (Sandbox::new(), link(Model::default()));
    let [plain, mounted, memory, again] = medians(5, |round| {
        let (project, plain) = (fresh(&sandbox, &format!("c{round}"), &link), sandbox.folder(&format!("plain{round}")));
        project.ok("install");
        let [plain, mounted] = [&plain, &project].map(|project| {
            let folder = project.path("node_modules/.cache");
            (0..100).for_each(|index| std::fs::create_dir_all(folder.join(index.to_string())).unwrap());
            settle();
            time(|| {
                (0..10_000).for_each(|n| std::fs::write(folder.join(format!("{}/{n}", n % 100)), [7; 2000]).unwrap())
            })
        });
        let memory = megabytes(project.pid(), "VmRSS");
        project.ok("unmount");
        let again = time(|| project.ok("mount"));
        project.ok("unmount");
        [plain, mounted, memory, again]
    });
    println!(
        "10,000 files of 2 KB: plain {plain:.0} ms; mount {mounted:.0} ms ({:.1}×); daemon {memory:.0} MB; \
         mounting again {again:.0} ms",
        mounted / plain
    );
}

pub fn delete() {
    let (sandbox, link) = (Sandbox::new(), link(SLOW));
    let deleters = ["rm -rf node_modules", "rm -rf $PWD", "git clean -xfdq", "git worktree remove $PWD"];
    let origin = fresh(&sandbox, "origin", &link);
    origin.sh(&format!("echo node_modules > .gitignore; {}", crate::support::COMMIT));
    for (index, deleter) in deleters.into_iter().enumerate() {
        let [took] = medians(5, |round| {
            origin.sh(&format!("git worktree add -q --detach ../c{index}-{round}"));
            let project = origin.inside(&format!("../c{index}-{round}"));
            project.ok("install");
            settle();
            [time(|| project.sh(deleter))]
        });
        println!("`{deleter}`: {took:.0} ms, {} downloads, {} mounts left", link.count(".tgz"), sandbox.mounts().len());
    }
}

/// From the kill, and from the start of an install by another binary, to a new daemon's first answer.
pub fn handover() {
    let (sandbox, link) = (Sandbox::new(), link(SLOW));
    let project = fresh(&sandbox, "app", &link);
    project.sh("$MOCHI install; cp $MOCHI ../other0; cp $MOCHI ../other1");
    let [killed, upgraded] = medians(21, |round| {
        let pid = project.pid();
        std::thread::sleep(Duration::from_millis(250));
        let killed = time(|| {
            crate::support::signal(pid, rustix::process::Signal::KILL);
            std::fs::write(project.path(&format!("node_modules/.after{round}")), "").unwrap();
        });
        [killed, time(|| project.sh(&format!("../other{} mount", round % 2)))]
    });
    println!("after `kill -9` {killed:.0} ms; `mochi mount` by another binary {upgraded:.0} ms");
}

pub fn idle() {
    let (sandbox, link) = (Sandbox::new(), link(SLOW));
    (0..20).for_each(|index| drop(fresh(&sandbox, &format!("c{index}"), &link).ok("install")));
    std::thread::sleep(Duration::from_secs(2));
    let all = [sandbox.daemons(), sandbox.supervisors()].concat();
    let sum = |file: &str, field: &str| {
        let value = |line: &str| line.strip_prefix(field)?.trim_matches([' ', '\t', 'k', 'B']).parse::<f64>().ok();
        let files = all.iter().flat_map(|pid| match file {
            "status" => Vec::from_iter(
                std::fs::read_dir(format!("/proc/{pid}/task")).unwrap().map(|it| it.unwrap().path().join(file)),
            ),
            _ => vec![format!("/proc/{pid}/{file}").into()],
        });
        files.filter_map(|path| std::fs::read_to_string(path).ok()?.lines().find_map(value)).sum::<f64>()
    };
    // Threads that have had nothing to do for a while end by themselves.
    std::thread::sleep(Duration::from_secs(10));
    let before = sum("status", "voluntary_ctxt_switches:");
    std::thread::sleep(Duration::from_secs(10));
    let wakes = sum("status", "voluntary_ctxt_switches:") - before;
    let [shared, own] = ["Pss:", "Rss:"].map(|field| sum("smaps_rollup", field) / 1000.0);
    println!(
        "{} processes: {shared:.0} MB ({own:.0} if shared pages count for each); woken {wakes} times in 10 s",
        all.len()
    );
}

pub fn first_result() {
    let (sandbox, link) = (Sandbox::new(), link(SLOW));
    let plain = plain(&sandbox);
    println!("| command | plain | `install` and the command | downloaded |\n|---|---|---|---|");
    for (index, command) in COMMANDS.into_iter().enumerate() {
        let [base, cold, bytes] = medians(if index == 0 { 7 } else { 1 }, |round| {
            let project = fresh(&sandbox, &format!("c{index}-{round}"), &link);
            settle();
            link.reset();
            let times =
                [run(&plain, command), time(|| project.ok("install")) + run(&project, command), link.bytes() as f64];
            project.ok("unmount");
            times
        });
        println!("| `{command}` | {base:.0} ms | {cold:.0} ms (+{:.0}) | {:.1} MB |", cold - base, bytes / 1e6);
    }
}

/// What the server's first run is made of: each step adds one cost to the one before.
pub fn server() {
    let (sandbox, link) = (Sandbox::new(), link(SLOW));
    let (stored, plain) = (fresh_like_a_peer(&sandbox, "stored", &link), plain(&sandbox));
    stored.ok("materialize");
    let [install, real, requests, waiting] = medians(21, |round| {
        let empty = fresh_like_a_peer(&sandbox, &format!("c{round}"), &link);
        // The kernel keeps nothing of an earlier mount.
        stored.sh("$MOCHI unmount; $MOCHI install");
        settle();
        let [real, mounted] = [&plain, &stored].map(|it| run(it, COMMANDS[0]));
        let (install, cold) = (time(|| empty.ok("install")), run(&empty, COMMANDS[0]));
        empty.ok("unmount");
        [install, real, mounted - real, cold - mounted]
    });
    println!(
        "| `install` | the run in a real folder | requests to the daemon | waiting for packages |\n|---|---|---|---|"
    );
    println!("| {install:.0} ms | {real:.0} ms | {requests:.0} ms | {waiting:.0} ms |");
}

pub fn first_byte() {
    let (sandbox, link) = (Sandbox::new(), link(SLOW));
    let [total, after] = medians(5, |round| {
        let project = fresh(&sandbox, &format!("c{round}"), &link);
        project.ok("install --prefetch none");
        settle();
        let total = time(|| project.read("node_modules/@mui/icons-material/Delete.js"));
        let after: Duration = link.since_last_byte();
        project.ok("unmount");
        [total, after.as_secs_f64() * 1000.0]
    });
    println!("first byte of @mui/icons-material after {total:.0} ms, which is {after:.0} ms after the download's end");
}

pub fn status() {
    let (sandbox, link) = (Sandbox::new(), link(Model::default()));
    let project = fresh(&sandbox, "app", &link);
    project.ok("materialize");
    settle();
    let linking = time(|| project.ok("install --mode eager"));
    settle();
    let without = project.clone().with("MOCHI_STATUS_CACHE", 0);
    let [cached, uncached, again] = medians(11, |_| {
        [time(|| project.ok("status")), time(|| without.ok("status")), time(|| project.ok("install --mode eager"))]
    });
    println!("status {cached:.0} ms with the cache, {uncached:.0} ms without ({:.1}×)", uncached / cached);
    println!("eager install from a full store {linking:.0} ms; with nothing to do {again:.0} ms");
}

/// The 71 small packages of the server show latency; the whole project is bound by the CPU.
pub fn sweep() {
    println!(
        "| `--parallelism` | server, HTTP/1.1 | server, HTTP/2 with TLS | `materialize`, HTTP/1.1 |\n|---|---|---|---|"
    );
    let (sandbox, links) = (Sandbox::new(), [link(SLOW), link(Model { tls: true, http2: true, ..SLOW })]);
    for parallelism in [1, 4, 8, 16, 32, 64] {
        let [http1, http2] = medians(if parallelism == 1 { 1 } else { 3 }, |round| {
            [0, 1].map(|index| {
                let project = fresh(&sandbox, &format!("c{parallelism}-{round}-{index}"), &links[index]);
                let total =
                    time(|| project.ok(&format!("install --parallelism {parallelism}"))) + run(&project, COMMANDS[0]);
                project.ok("unmount");
                total
            })
        });
        let project = fresh(&sandbox, &format!("all{parallelism}"), &links[0]);
        settle();
        let all = time(|| project.ok(&format!("materialize --parallelism {parallelism}")));
        println!("| {parallelism} | {http1:.0} ms | {http2:.0} ms | {all:.0} ms |");
    }
}

/// With an empty store, and told of the registry as the peers are.
pub fn fresh_like_a_peer<'a>(sandbox: &'a Sandbox, name: &str, link: &Link) -> Project<'a> {
    let project = fresh(sandbox, name, link).with("MOCHI_REGISTRY", "");
    project.write(".npmrc", format!("registry={}", link.url));
    project
}
