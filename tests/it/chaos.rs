//! Seeded rounds of everything going wrong at once. `MOCHI_FAULT_ROUNDS` and `MOCHI_FAULT_SEED`
//! make a longer or another run.

use std::process::Stdio;
use std::time::Duration;

use rustix::process::Signal;

use crate::support::snapshot::{assert_same, files};
use crate::support::*;

/// A read may fail. It may not give wrong bytes, nor say that a package lacks a file.
fn no_wrong_byte(project: &Project<'_>, package: &Package, is_mounted: bool) {
    let folder = project.dep(&package.hash());
    match snapshot::try_snapshot(&folder) {
        Ok(seen) => assert_same(&seen, &package.expected()),
        Err(error) => assert!(is_mounted || !folder.exists(), "{error}"),
    }
}

#[test]
fn no_wrong_byte_no_partial_tree_no_hang_and_the_next_install_recovers() {
    needs!("root");
    let sandbox = Sandbox::new();
    let mut packages = Package::many(12, 30_000);
    packages[0] = (0..150).fold(packages[0].clone(), |package, n| package.file(&format!("many/{n}"), n.to_string()));
    packages[1] = packages[1].clone().file("large", random_bytes(9, 700_000)).unlisted();
    let link = Link::with(sandbox.registry(), Model { rtt_ms: 2, ..Model::default() });
    let disk = sandbox.tmpfs("disk", "40m");
    let first = sandbox.project_of("first", &packages).via(&link).home("disk/home").with("MOCHI_FETCH_TIMEOUT", 1);
    first.ok("pkg lock");
    let checkouts: Vec<_> = (0..8).map(|index| first.checkout(&format!("c{index}"))).collect();
    for round in 0..setting("MOCHI_FAULT_ROUNDS", 12) {
        let mut random = fastrand::Rng::with_seed(setting("MOCHI_FAULT_SEED", 0) * 1_000_000 + round);
        let modes: Vec<_> = checkouts.iter().map(|_| random.choice(["mount", "eager"]).unwrap()).collect();
        eprintln!("round {round}: {modes:?}");
        checkouts.iter().filter(|_| random.u8(..4) > 0).for_each(|project| drop(project.ok("clean")));
        if random.u8(..3) > 0 {
            first.ok("pkg cache clean");
        }
        let stored = files(first.in_home("store"));
        for file in random.choose_multiple(stored.iter(), 6) {
            // A flip that hides from `stat` is found by hashing: the mount does that, and an eager
            // install only after a restart. So in trees it comes as a real write would.
            let _ =
                flip_a_byte(file).and_then(|()| std::fs::File::open(file)?.set_modified(std::time::SystemTime::now()));
        }
        if random.u8(..4) == 0 {
            let free = rustix::fs::statvfs(&disk).map(|stat| stat.f_bavail * stat.f_bsize).unwrap();
            let _ = std::fs::write(disk.join("filler"), vec![1; free.saturating_sub(random.u64(..1_500_000)) as usize]);
        }
        let mut wire = random.fork();
        link.inject(move |_| {
            [Fault::Cut, Fault::Cut, Fault::Stall, Fault::Silence, Fault::Corrupt, Fault::Status(500)]
                .get(wire.usize(..40))
                .cloned()
        });

        std::thread::scope(|scope| {
            for (project, &mode) in checkouts.iter().zip(&modes) {
                let (kill_after, packages) = ((random.u8(..4) == 0).then(|| random.u64(..300)), &packages);
                // A failure names its thread.
                let name = format!("{} in {mode} mode, killed after {kill_after:?}", project.root.display());
                let work = move || {
                    let mut install = Running(
                        project.mochi(&format!("install --mode {mode}")).stderr(Stdio::null()).spawn().unwrap(),
                    );
                    match kill_after {
                        Some(millis) => std::thread::sleep(Duration::from_millis(millis)),
                        None => eventually("the install ends", || install.0.try_wait().unwrap().is_some()),
                    }
                    drop(install);
                    let table = std::fs::read_to_string("/proc/self/mountinfo").unwrap();
                    let is_mounted = table.contains(&format!("{} ", project.path(".mochi/deps").display()));
                    packages.iter().for_each(|package| no_wrong_byte(project, package, is_mounted || mode == "mount"));
                };
                std::thread::Builder::new().name(name).spawn_scoped(scope, work).unwrap();
            }
            for _ in 0..3 {
                std::thread::sleep(Duration::from_millis(random.u64(..200)));
                match (random.u8(..3), random.choice(sandbox.daemons())) {
                    (0, Some(pid)) => signal(pid, Signal::KILL),
                    (1, _) => drop(
                        first.outcome(&mut first.mochi("pkg cache gc --keep-recent=0s --max-size=1MB --prune-orphans")),
                    ),
                    _ => {}
                }
            }
        });

        link.heal();
        let _ = std::fs::remove_file(disk.join("filler"));
        for (project, mode) in checkouts.iter().zip(&modes) {
            let project = project.clone().with("MOCHI_FETCH_TIMEOUT", 30);
            project.ok(&format!("install --mode {mode}"));
            packages.iter().for_each(|package| assert_same(&snapshot(project.dep(&package.name)), &package.expected()));
        }
    }
}
