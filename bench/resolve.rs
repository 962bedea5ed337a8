//! Solving and loading locks. Times are of the whole process unless they say otherwise.

use serde_json::json;

use crate::support::{Link, Package, Project, Sandbox};
use crate::{SLOW, medians, percentile, reported, settle, time};

const VERSIONS: usize = 20;

/// `count` packages of 20 versions, each needing its two children in a binary tree and one random
/// package further on. Every tenth has five newest versions that cannot be used, which shows only
/// one level further down.
fn index(sandbox: &Sandbox, count: usize) {
    let mut random = fastrand::Rng::with_seed(5);
    let list = |package: Package| {
        let hash = blake3::hash(&package.files["id.txt"]).to_string();
        package.list(&sandbox.registry(), json!({ "b3": hash, "s2": hash, "tl": hash }));
    };
    for index in 0..count {
        let needs = [index * 2 + 1, index * 2 + 2, random.usize(index + 1..count * 2)];
        for minor in 0..VERSIONS {
            let mut package = Package::new(&format!("p{index}@1.{minor}.0"));
            for other in needs.into_iter().filter(|&other| other < count) {
                package = package.needs(&format!("p{other}"), &format!("1.{}", minor / 2));
            }
            list(if index % 10 == 0 && minor >= VERSIONS - 5 {
                package.needs("trap", &format!("=1.{minor}.0"))
            } else {
                package
            });
        }
    }
    (0..VERSIONS).for_each(|minor| list(Package::new(&format!("trap@1.{minor}.0")).needs("base", "2")));
    ["base@1.0.0", "base@2.0.0"].map(Package::new).into_iter().for_each(list);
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
    let project = sandbox.project("app", "p0 = '1'\nbase = '1'");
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

    let workspace = sandbox.folder("workspace");
    workspace.write("mochi.workspace.toml", "[workspace]\nmembers = ['m*']");
    for member in 0..10 {
        let manifest =
            format!("[package]\nname = 'm{member}'\nversion = '1.0.0'\n[dependencies]\np{member} = '1'\nbase = '1'");
        workspace.write(&format!("m{member}/mochi.toml"), manifest);
    }
    let [cold_workspace, warm] = cold_and_warm(&workspace, 20);
    println!("10 members over the same graph: cold {cold_workspace:.0} ms, warm {warm:.1} ms");

    let large = Sandbox::new();
    index(&large, 5000);
    let [cold_large, _] = cold_and_warm(&large.project("app", "p0 = '1'\nbase = '1'"), 5);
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
