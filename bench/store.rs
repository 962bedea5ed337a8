//! The store's memory, hits and GC.

use crate::support::{Link, Model, Package, Sandbox, snapshot::files};
use crate::{SLOW, medians, megabytes, percentile, settle, time};

pub fn memory() {
    let sandbox = Sandbox::new();
    Package::large(100_000_000).publish_from(&sandbox.folder("big"));
    sandbox.publish([&Package::new("small@1.0.0")]);
    let link = Link::new(sandbox.registry());
    let project = sandbox.project("app", "big = '1'\nsmall = '1'").via(&link);
    project.ok("install");
    project.read_dep("small/id.txt");
    let before = megabytes(project.pid(), "VmHWM");
    project.sh("cat .mochi/deps/big/noise > /dev/null");
    println!(
        "fetching and reading a 100 MB package adds {:.1} MB to the daemon's peak of {before:.1} MB",
        megabytes(project.pid(), "VmHWM") - before
    );
}

/// Each in a new checkout with an empty store. A server without ranges gives the one download.
pub fn pieces() {
    let sandbox = Sandbox::new();
    Package::large(100_000_000).publish_from(&sandbox.folder("big"));
    let links = [SLOW, Model { no_ranges: true, ..SLOW }].map(|model| Link::with(sandbox.registry(), model));
    let all = "cat noise z/*";
    let cases = [("cat z/50", 0), ("dd if=noise bs=64k skip=763 count=1", 0), (all, 0), (all, 1)];
    for (index, (command, link)) in cases.map(|(command, link)| (command, &links[link])).into_iter().enumerate() {
        let [took, bytes] = medians(3, |round| {
            let name = format!("c{index}-{round}");
            let project = sandbox.project(&name, "big = '1'").via(link).home(&format!("{name}-home"));
            project.ok("install");
            settle();
            link.reset();
            let took = time(|| project.sh(&format!("cd .mochi/deps/big; {command} > /dev/null")));
            project.ok("unmount");
            [took, link.bytes() as f64 / 1e6]
        });
        println!("`{command}`{}: {took:.0} ms, {bytes:.2} MB", if index == 3 { " without ranges" } else { "" });
    }
}

pub fn hit() {
    let sandbox = Sandbox::new();
    let project = sandbox.project_of("app", &Package::many(300, 2000));
    project.sh("$MOCHI materialize; $MOCHI install");
    settle();
    let times: Vec<_> = (0..300).map(|index| time(|| project.read_dep(&format!("p{index}/id.txt")))).collect();
    println!(
        "first read of a stored package: p50 {:.2} ms, p99 {:.2} ms",
        percentile(times.clone(), 50),
        percentile(times, 99)
    );
}

pub fn gc() {
    let sandbox = Sandbox::new();
    let project = sandbox.project_of("app", &Package::many(10_000, 200));
    let [elapsed, evicted] = medians(3, |_| {
        project.ok("materialize");
        let budget = project.json("pkg cache size")["bytes"].as_u64().unwrap() * 9 / 10;
        settle();
        let mut evicted = 0.0;
        [
            time(|| {
                evicted = project.json(&format!("pkg cache gc --keep-recent=0s --max-size={budget}"))["evicted"]
                    .as_f64()
                    .unwrap()
            }),
            evicted,
        ]
    });
    println!("GC over 10,000 entries, evicting {evicted}: {elapsed:.0} ms");
}

/// Ten times the packages, and ten times the files in one package.
pub fn scale() {
    let many_files = |count: usize| {
        let file = |package: Package, index| package.file(&format!("d{}/f{index}", index % 100), format!("{index}"));
        vec![(0..count).fold(Package::new("p0@1.0.0"), file)]
    };
    let cases =
        [("packages", [500, 5000].map(|count| Package::many(count, 2000))), ("files", [5000, 50_000].map(many_files))];
    for (what, sizes) in cases {
        let [small, large] = sizes.map(|packages| {
            let sandbox = Sandbox::new();
            let project = sandbox.project_of("app", &packages);
            project.ok("pkg lock");
            medians(3, |round| {
                let fresh = project.checkout(&format!("c{round}")).home(&format!("h{round}"));
                settle();
                let times = ["install", "materialize"].map(|command| time(|| fresh.ok(command)));
                let reading =
                    time(|| files(fresh.dep("")).iter().map(|file| std::fs::read(file).unwrap().len()).sum::<usize>());
                [times[0], times[1], reading, megabytes(fresh.pid(), "VmHWM")]
            })
        });
        let [install, materialize, reading, memory] = std::array::from_fn(|column| large[column] / small[column]);
        println!(
            "ten times the {what}: install {install:.1}×, materialize {materialize:.1}×, reading all {reading:.1}×, memory {memory:.1}×"
        );
    }
}
