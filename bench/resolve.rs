//! Solving and loading locks. Times are of the whole process unless they say otherwise.

use serde_json::json;

use crate::support::{Link, Package, Project, Sandbox};
use crate::{SLOW, graph, medians, percentile, reported, settle, time};

pub fn index(sandbox: &Sandbox, count: usize) {
    for graph::Release { name, version, needs } in graph::releases(count) {
        let hash = blake3::hash(format!("{name}@{version}").as_bytes()).to_string();
        let package =
            needs.iter().fold(Package::new(&format!("{name}@{version}")), |it, (name, range)| it.needs(name, range));
        package.list(&sandbox.registry(), json!({ "b3": hash, "s2": hash, "tl": hash }));
    }
}

/// The p95 with no lock and no cached index, and with a matching lock.
fn cold_and_warm(project: &Project<'_>, rounds: usize) -> [f64; 2] {
    settle();
    let cold = |round| {
        let _ = std::fs::remove_file(project.path("mochi.lock"));
        time(|| {
            project.clone().home(&format!("{}-home{round}", project.root.file_name().unwrap().display())).ok("pkg lock")
        })
    };
    [percentile((0..rounds).map(cold), 95), percentile((0..100).map(|_| time(|| project.ok("pkg lock"))), 95)]
}

pub fn resolve() {
    let sandbox = Sandbox::new();
    index(&sandbox, 500);
    let project = sandbox.project("app", &graph::roots(0));
    let [cold, warm] = cold_and_warm(&project, 20);
    assert_eq!(
        project.read("mochi.lock").matches("version = \"1.14.0\"").count(),
        50,
        "the solver had to back out of each trap"
    );
    println!("500 packages: cold {cold:.0} ms, warm {warm:.1} ms");
    let load = percentile((0..100).map(|_| reported(&project.ok("pkg lock -v").stderr, "read mochi.lock in ")), 95);
    let size = project.read("mochi.lock").len() as f64 / 1000.0;
    println!(
        "loading its {size:.0} KB lock, in the process: {load:.2} ms, or {:.2} ms for 100 KB",
        load * 100.0 / size
    );

    let large = Sandbox::new();
    index(&large, 5000);
    let [cold_large, _] = cold_and_warm(&large.project("app", &graph::roots(0)), 5);
    println!("5,000 packages: cold {cold_large:.0} ms, {:.1}× the time of 500", cold_large / cold);
}

pub fn depth() {
    const LEVELS: usize = 10;
    const WIDTH: usize = 50;
    let sandbox = Sandbox::new();
    for (level, index) in (0..LEVELS).flat_map(|level| (0..WIDTH).map(move |index| (level, index))) {
        let below = [index, (index + 1) % WIDTH].into_iter().filter(|_| level + 1 < LEVELS);
        let package = Package::new(&format!("l{level}n{index}@1.0.0"));
        sandbox
            .publish([&below.fold(package, |package, other| package.needs(&format!("l{}n{other}", level + 1), "1"))]);
    }
    let link = Link::with(sandbox.registry(), SLOW);
    let top: String = (0..WIDTH).map(|index| format!("l0n{index} = '1'\n")).collect();
    let [elapsed] = medians(5, |round| {
        [time(|| sandbox.project(&format!("c{round}"), &top).home(&format!("h{round}")).via(&link).ok("pkg lock"))]
    });
    println!(
        "{LEVELS} levels of {WIDTH} packages at 50 ms: {elapsed:.0} ms, {:.2} round trips a level",
        elapsed / 50.0 / LEVELS as f64
    );
}
