//! One daemon after another on the same mount. `MOCHI_FAULT_ROUNDS` and `MOCHI_FAULT_SEED` make
//! the fault run longer, or another.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use rustix::fs::{CWD, RenameFlags};
use rustix::process::Signal;
use serde_json::json;

use crate::support::*;

fn kill(project: &Project<'_>) {
    let pid = project.pid();
    signal(pid, Signal::KILL);
    eventually("it dies", || !is_alive(pid));
}

fn both_kinds<'a>(sandbox: &'a Sandbox, link: &Link) -> Project<'a> {
    let package = |id| sandbox.npm_package(id, &[("lib/mapped", &"m".repeat(300_000))], json!({}));
    sandbox.npm_project(
        "app",
        json!({ "node_modules/a": package("a@1.0.0"), "node_modules/slow": package("slow@1.0.0") }),
    );
    sandbox.project_of("app", &Package::many(2, 10)).via(link).with("MOCHI_PREFETCH", "none")
}

#[test]
fn what_is_open_or_waiting_outlives_a_kill_and_an_upgrade() {
    needs!("fuse", "python3");
    for (name, replace) in [("killed", "kill -9 $PID"), ("upgraded", "cp $MOCHI ../newer; ../newer install")] {
        let sandbox = Sandbox::new();
        let link = Link::new(sandbox.registry());
        let project = both_kinds(&sandbox, &link);
        // A second plan gives numbers that a daemon could not work out again.
        project.sh("$MOCHI install; cp mochi.toml all; sed -i /p0/d mochi.toml; $MOCHI install; mv all mochi.toml; $MOCHI install");
        link.fail("slow-1.0.0", 1, Fault::Silence);
        let blocked = project.command("sh").args(["-c", "cat node_modules/slow/index.js > waited"]).spawn().unwrap();
        let mut blocked = Running(blocked);
        eventually("the download starts", || link.count("slow-1.0.0") == 1);
        let script = "
import mmap, os, subprocess
root, dependency = os.getcwd(), open('.mochi/deps/p0/id.txt')
os.chdir('node_modules/a/lib')
pages, deleted = mmap.mmap(os.open('mapped', os.O_RDWR), 0), open('deleted', 'w+b', 0)
deleted.write(b'before '); os.unlink('deleted'); pages[:5] = b'dirty'
subprocess.run(os.environ['REPLACE'], shell=True, check=True, cwd=root)
deleted.write(b'after'); open('new', 'w').close(); pages.flush()
os.posix_fadvise(deleted.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
print(os.pread(deleted.fileno(), 99, 0), pages[-3:], sorted(os.listdir()), dependency.read(), os.getcwd()[len(root):])";
        let (old, mounts) = (project.pid(), fs::read_to_string("/proc/self/mountinfo").unwrap());
        let output = project
            .clone()
            .with("PID", old)
            .with("REPLACE", replace)
            .with("SCRIPT", script)
            .sh("python3 -c \"$SCRIPT\"");
        assert_eq!(output.stdout, "b'before after' b'mmm' ['mapped', 'new'] p0@1.0.0 /node_modules/a/lib\n", "{name}");
        assert!(blocked.0.wait().unwrap().success() && project.read("waited").contains("slow@1.0.0"));
        let ours = |table: &str| {
            Vec::from_iter(table.lines().filter(|it| it.contains(project.root.to_str().unwrap())).map(str::to_owned))
        };
        assert_eq!(ours(&fs::read_to_string("/proc/self/mountinfo").unwrap()), ours(&mounts));
        eventually("one of each is left", || {
            (sandbox.daemons(), sandbox.supervisors().len()) == (vec![project.pid()], 1)
        });
        kill(&project);
        project.sh("cat .mochi/deps/p1/id.txt; $MOCHI unmount; $MOCHI mount; grep -q ^dirtym node_modules/a/lib/mapped; $MOCHI unmount");
        eventually("all leave", || sandbox.daemons().is_empty() && sandbox.supervisors().is_empty());
    }
}

#[test]
#[ignore = "the machine's count of such kills would reach the supervisors of other tests"]
fn slow_a_daemon_that_runs_out_of_memory_is_replaced_until_it_keeps_doing_so() {
    needs!("root", "a memory cgroup");
    let sandbox = Sandbox::new();
    let link = Link::new(sandbox.registry());
    let project = both_kinds(&sandbox, &link);
    project.ok("install");
    for round in 1..=5 {
        let (cage, pid) = (tempfile::tempdir_in(memory_cgroup().unwrap()).unwrap(), project.pid());
        write(cage.path().join("memory.swappiness"), "0");
        write(cage.path().join("memory.limit_in_bytes"), "200000");
        write(cage.path().join("cgroup.procs"), pid.to_string());
        // Each name takes memory in the daemon.
        let name = |number| project.path(&format!("node_modules/.{round}-{number:0200}"));
        let made = (0..20_000).take_while(|_| is_alive(pid)).take_while(|&it| fs::write(name(it), "").is_ok()).count();
        eventually("it dies", || !is_alive(pid) && fs::remove_dir(cage.path()).is_ok());
        assert!(round == 5 || (0..made).all(|number| name(number).exists()));
    }
    eventually("all leave", || sandbox.supervisors().is_empty());
    assert_says!(project.json("status")["gave_up"].to_string(), "was killed when memory ran out 5 times");
}

#[test]
fn a_killed_supervisor_is_replaced_too() {
    needs!("fuse");
    let sandbox = Sandbox::new();
    let link = Link::new(sandbox.registry());
    let project = both_kinds(&sandbox, &link);
    project.ok("install");
    signal(sandbox.supervisors()[0], Signal::KILL);
    eventually("it says so", || project.read(".mochi/daemon.log").contains("the keeper had died"));
    kill(&project);
    project.sh("touch node_modules/.new");
}

#[test]
fn a_kernel_that_cannot_resend_gets_a_new_mount() {
    needs!("fuse", "a debug build");
    let sandbox = Sandbox::new();
    let link = Link::new(sandbox.registry());
    let project = both_kinds(&sandbox, &link).with("MOCHI_FAULT", "resend");
    project.sh("$MOCHI install; echo edit >> node_modules/a/index.js");
    kill(&project);
    assert_eq!((&project.json("status")["mode"], sandbox.mounts().len()), (&json!("mount"), 2));
    assert_says!(project.read(".mochi/daemon.log"), "mounting again", "this kernel cannot resend requests");
    assert_says!(project.read("node_modules/a/index.js") + &project.read_dep("p0/id.txt"), "edit", "p0@1.0.0");
}

#[test]
fn an_upgrade_needs_no_resend_and_costs_busy_processes_nothing() {
    needs!("fuse", "a debug build");
    let sandbox = Sandbox::new();
    let link = Link::with(sandbox.registry(), Model { rtt_ms: 1000, ..Model::default() });
    let project = both_kinds(&sandbox, &link).with("MOCHI_FAULT", "resend");
    project.sh("$MOCHI install; mkdir node_modules/.churn; cp $MOCHI ../0; cp $MOCHI ../1; touch -d 2020-01-01 ../0");
    let top = project.path("node_modules");
    let open = File::open(top.join("a/lib/mapped")).unwrap();
    let is_over = AtomicBool::new(false);
    std::thread::scope(|scope| {
        let waiting = scope.spawn(|| fs::read_to_string(top.join("slow/index.js")).unwrap());
        eventually("the download starts", || link.count("slow-1.0.0") == 1);
        scope.spawn(|| {
            for number in (0..).take_while(|_| !is_over.load(Relaxed)) {
                churn(&top.join(".churn"), number);
            }
        });
        let upgrades =
            project.outcome(project.command("sh").args(["-ec", "for n in 0 1 0 1 0 1; do ../$n install; done"]));
        is_over.store(true, Relaxed);
        assert_eq!(upgrades.code, Some(0), "{}", upgrades.stderr);
        assert_says!(waiting.join().unwrap(), "slow@1.0.0");
    });
    assert_eq!(std::io::read_to_string(open).unwrap().len(), 300_000);
    assert_eq!(project.read(".mochi/daemon.log").matches("took over 2 mounts").count(), 6);
}

#[test]
fn a_daemon_that_keeps_crashing_is_given_up() {
    needs!("fuse", "a debug build");
    let sandbox = Sandbox::new();
    let link = Link::new(sandbox.registry());
    let project = both_kinds(&sandbox, &link).with("MOCHI_FAULT", "panic");
    // Each successor is sent the request that its predecessor died of.
    project.sh("$MOCHI install; echo edit >> node_modules/a/index.js; ! cat node_modules/panic");
    eventually("all leave", || {
        sandbox.daemons().is_empty() && sandbox.supervisors().is_empty() && sandbox.mounts().is_empty()
    });
    assert_says!(project.ok("status").stdout, "mode      none", "crashed (exit status: 101) 5 times in a row");
    assert_says!(project.read(".mochi/daemon.log"), "panicked", "the fault that was asked for");
    project.sh("$MOCHI install; grep edit node_modules/a/index.js");
    assert_eq!(project.json("status")["gave_up"], json!(null));
}

const FILES: usize = 60;

fn text(generation: usize, file: usize) -> String {
    format!("{generation} {file} ").repeat(if file % 20 == 19 { 150_000 } else { 600 })
}

/// Each step is one request that cannot be done twice, and is checked by the next.
fn churn(top: &std::path::Path, number: usize) {
    let at = |name: &str| top.join(format!("{name}{number}"));
    fs::create_dir(at("folder")).unwrap();
    File::create_new(at("a")).unwrap().write_all(b"a").unwrap();
    fs::hard_link(at("a"), at("link")).unwrap();
    std::os::unix::fs::symlink("b", at("b")).unwrap();
    rustix::fs::renameat_with(CWD, at("a"), CWD, at("b"), RenameFlags::EXCHANGE).unwrap();
    rustix::fs::renameat_with(CWD, at("b"), CWD, at("kept"), RenameFlags::NOREPLACE).unwrap();
    let open = File::options().read(true).write(true).open(at("link")).unwrap();
    ["a", "link"].into_iter().try_for_each(|name| fs::remove_file(at(name))).unwrap();
    fs::remove_dir(at("folder")).unwrap();
    open.write_all_at(number.to_string().as_bytes(), 1).unwrap();
}

#[test]
fn kills_at_random_moments_cost_no_byte_write_or_read() {
    needs!("fuse");
    let (sandbox, rounds) = (Sandbox::new(), setting("MOCHI_FAULT_ROUNDS", 12) as usize);
    let mut random = fastrand::Rng::with_seed(setting("MOCHI_FAULT_SEED", 0));
    let link = Link::with(sandbox.registry(), Model { rtt_ms: 5, ..Model::default() });
    let versions = Vec::from_iter((0..4).map(|version| {
        let files = Vec::from_iter((0..FILES).map(|file| (format!("f/{file:02}"), text(version, file))));
        let files = Vec::from_iter(files.iter().map(|(path, text)| (path.as_str(), text.as_str())));
        sandbox.npm_package(&format!("p@{version}.0.0"), &files, json!({}))
    }));
    // A daemon pushes pages only into packages that have appeared in its own time.
    let project = sandbox.npm_project("app", json!({})).via(&link);
    let (mut lock, top) = (json!({}), project.path("node_modules"));
    project.sh("$MOCHI install; mkdir node_modules/.churn");
    let (is_over, churned) = (AtomicBool::new(false), AtomicUsize::new(0));
    let appended = |file: usize| if file % 3 == 1 { "appended" } else { "" };
    std::thread::scope(|scope| {
        scope.spawn(|| {
            while !is_over.load(Relaxed) {
                churn(&top.join(".churn"), churned.fetch_add(1, Relaxed));
                std::thread::sleep(Duration::from_millis(2));
            }
        });
        let run = std::panic::AssertUnwindSafe(|| {
            for round in 0..rounds {
                lock[format!("node_modules/p{round}")] = versions[round % 4].clone();
                project.npm_lock(lock.clone());
                project.ok("install");
                let (pid, folder) = (project.pid(), top.join(format!("p{round}/f")));
                // The supervisor gives up on daemons that are killed as soon as they start.
                std::thread::sleep(Duration::from_millis(if round % 10 == 0 { 200 } else { 0 }));
                std::thread::scope(|scope| {
                    let path = |file: usize| folder.join(format!("{file:02}"));
                    for step in [3, 6] {
                        scope.spawn(move || {
                            assert_eq!(fs::read_dir(path(0).parent().unwrap()).unwrap().count(), FILES);
                            for file in (0..FILES).step_by(step).chain((2..FILES).step_by(3)) {
                                assert!(fs::read_to_string(path(file)).unwrap() == text(round % 4, file));
                            }
                        });
                    }
                    scope.spawn(move || {
                        for file in (1..FILES).step_by(3) {
                            File::options().append(true).open(path(file)).unwrap().write_all(b"appended").unwrap();
                        }
                    });
                    let longest = random.choice([3_000, 20_000, 100_000]).unwrap();
                    std::thread::sleep(Duration::from_micros(random.u64(..longest)));
                    signal(pid, Signal::KILL);
                });
            }
        });
        let outcome = std::panic::catch_unwind(run);
        is_over.store(true, Relaxed);
        outcome.unwrap();
    });
    for _ in 0..2 {
        for (round, file) in (0..rounds).flat_map(|round| (0..FILES).map(move |file| (round, file))) {
            let found = project.read(&format!("node_modules/p{round}/f/{file:02}"));
            assert!(found == text(round % 4, file) + appended(file), "file {file} of round {round}");
        }
        assert_eq!(fs::read_dir(top.join(".churn")).unwrap().count(), churned.load(Relaxed));
        for number in 0..churned.load(Relaxed) {
            assert_eq!(project.read(&format!("node_modules/.churn/kept{number}")), format!("a{number}"));
        }
        project.sh("$MOCHI unmount; $MOCHI mount");
    }
    let log = project.sh("cat .mochi/daemon.log*").stdout;
    assert_eq!(log.matches("took over 1 mount").count(), rounds, "{log}");
}

#[test]
fn a_daemon_that_dies_in_the_middle_of_an_install_is_followed_by_a_new_mount() {
    needs!("fuse");
    let sandbox = Sandbox::new();
    let a = sandbox.npm_package("a@1.0.0", &[], json!({}));
    let project = sandbox.npm_project("app", json!({ "node_modules/a": a }));
    project.ok("install");
    project.sh("echo edit > node_modules/a/index.js");
    let pid = project.pid();
    // A daemon has this marker beside its socket for as long as it applies a new lock.
    project.sh("for folder in $XDG_RUNTIME_DIR/mochi-*; do touch $folder/syncing; done");
    signal(pid, Signal::KILL);
    eventually("it says so", || project.read(".mochi/daemon.log").contains("in the middle of an install"));
    eventually("it is mounted anew", || {
        fs::read(project.path("node_modules/a/index.js")).is_ok_and(|it| it == b"edit\n")
    });
    assert!(!project.read(".mochi/daemon.log").contains("another daemon"));
}
