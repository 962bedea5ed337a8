//! Solving, and the commands that change a manifest or a lock.

use serde_json::json;

use crate::support::*;

pub fn locked(project: &Project<'_>) -> String {
    let lock: toml::Table = project.read("mochi.lock").parse().unwrap();
    let entries =
        lock["package"].as_array().unwrap().iter().filter(|entry| entry["source"].as_str() != Some("workspace"));
    entries
        .map(|entry| format!("{}@{}", entry["name"].as_str().unwrap(), entry["version"].as_str().unwrap()))
        .collect::<Vec<_>>()
        .join(" ")
}

pub fn publish(sandbox: &Sandbox, ids: &str) {
    sandbox.publish(&ids.split(' ').map(Package::new).collect::<Vec<_>>());
}

#[test]
fn locked_versions_stay_until_asked_to_move() {
    let sandbox = Sandbox::new();
    publish(&sandbox, "a@1.0.0 b@1.0.0 c@1.0.0");
    let project = sandbox.project("app", "a = \"1\"\nb = \"1\"");
    project.ok("pkg lock");
    publish(&sandbox, "a@1.1.0 b@1.1.0 b@1.2.0-rc.1 a@2.0.0");
    sandbox.publish([&Package::new("c@1.1.0").needs("a", "1.1")]);
    project.ok("pkg add c@1");
    project.ok("pkg lock --refresh");
    assert_eq!(locked(&project), "a@1.0.0 b@1.0.0 c@1.0.0");
    assert_says!(project.ok("pkg update b").stderr, "updated b 1.0.0 -> 1.1.0");
    assert_eq!(locked(&project), "a@1.0.0 b@1.1.0 c@1.0.0");
    project.ok("pkg update");
    project.ok("pkg add b@1.2.0-rc.1");
    assert_eq!(locked(&project), "a@1.1.0 b@1.2.0-rc.1 c@1.1.0");
}

#[test]
fn a_yanked_version_is_not_newly_chosen_and_stays_installable() {
    let sandbox = Sandbox::new();
    publish(&sandbox, "a@1.0.0 b@1.0.0");
    sandbox.publish([&Package::new("a@1.1.0").with("future", json!([1]))]);
    let old = sandbox.project("old", "a = \"1\"");
    old.ok("pkg lock");
    old.ok("pkg yank a@1.1.0 --reason broken");
    assert_says!(old.ok("pkg add b").stderr, "is yanked");
    old.ok("install --mode eager");
    let new = sandbox.project("new", "a = \"1\"");
    new.ok("pkg lock");
    assert_eq!([locked(&old), locked(&new)], ["a@1.1.0 b@1.0.0", "a@1.0.0"]);
    new.ok("pkg yank a 1.1.0 --undo");
    new.ok("pkg update");
    assert_eq!(locked(&new), "a@1.1.0");
    assert_says!(new.read("../registry/a/-/-/a"), "\"future\":[1]");
}

#[test]
fn unusable_candidates_are_passed_over() {
    let sandbox = Sandbox::new();
    let a = |version: &str, key, value| Package::new(&format!("a@{version}")).with(key, value);
    sandbox.publish(&[
        a("1.0.0", "t", json!([])),
        a("1.1.0", "mp", json!(">=0.9")),
        a("1.2.0", "t", json!(["jvm"])),
        a("1.3.0", "c", json!(["ffi"])),
    ]);
    let base = "[package]\nname = 'app'\nversion = '1.0.0'\nmochi = '>=0.7, <1'\n[dependencies]\n";
    let cases = [
        ("a = '1'", "", "a@1.3.0"),
        ("a = { version = '1', capabilities = ['env'] }", "", "a@1.2.0"),
        ("a = '1'\n[capabilities]\nallowed = []\n[targets.rust]", "0.9", "a@1.1.0"),
        ("a = '1'\n[capabilities]\nallowed = []\n[targets]\nsupports = ['jvm', 'c']", "", "a@1.0.0"),
    ];
    for (index, (rest, compiler, expected)) in cases.into_iter().enumerate() {
        let project = sandbox.folder(&format!("app{index}")).with("MOCHI_COMPILER_VERSION", compiler);
        project.write("mochi.toml", format!("{base}{rest}"));
        project.ok("pkg lock");
        assert_eq!(locked(&project), expected);
    }
}

#[test]
fn add_and_remove_keep_the_layout_and_update_the_install() {
    for mode in modes() {
        let sandbox = Sandbox::new();
        publish(&sandbox, "a@1.0.0 a@2.0.0 m@1.2.3 z@1.0.0 @s/dev@0.3.0");
        let project = sandbox.folder("My App");
        project.ok("pkg init");
        assert_says!(project.read("mochi.toml") + &project.fails("pkg init"), "name = \"my-app\"", "already exists");
        let original = "# top\r\n[package]\r\nname    = 'app'  # aligned\r\nversion = '0.1.0'\r\n\r\n[dependencies]\r\n# parsing\r\na = \"1\" # why\r\nz = \"1\"\r\n";
        project.write("mochi.toml", original);
        project.ok(&format!("install --mode {mode}"));
        project.ok("pkg add m a@2");
        assert_eq!(
            project.read("mochi.toml"),
            original.replace("a = \"1\" # why\r\n", "a = \"2\" # why\r\nm = \"1.2.3\"\r\n")
        );
        assert_eq!([project.read_dep("a/id.txt"), project.read_dep("m/id.txt")], ["a@2.0.0", "m@1.2.3"]);

        let before = [project.read("mochi.toml"), project.read("mochi.lock")];
        for failing in ["pkg add z@9", "pkg add @s/dev absent", "pkg remove m absent"] {
            project.fails(failing);
            assert_eq!([project.read("mochi.toml"), project.read("mochi.lock")], before);
        }
        project.ok("pkg remove a m");
        project.ok("pkg add --dev @s/dev");
        assert_eq!(
            project.read("mochi.toml"),
            original.replace("a = \"1\" # why\r\n", "") + "\r\n[dev-dependencies]\r\n\"@s/dev\" = \"0.3.0\"\r\n"
        );
        assert!(
            !project.dep("a").exists()
                && project.dep("@s/dev/id.txt").exists()
                && project.json("status")["mode"] == mode
        );
    }
}

#[test]
fn tree_and_why() {
    let sandbox = Sandbox::new();
    sandbox.publish(&[
        Package::new("a@1.0.0").needs("c", "1"),
        Package::new("b@1.0.0").needs("c", "1"),
        Package::new("c@1.0.0").needs("d", "1"),
        Package::new("d@1.0.0"),
    ]);
    let project = sandbox.project("app", "a = \"1\"\n[dev-dependencies]\nb = \"1\"");
    insta::assert_snapshot!(project.ok("pkg tree").stdout + &project.ok("pkg why d").stdout);
}

#[test]
fn the_index_is_fetched_ahead_once_revalidated_and_usable_offline() {
    let sandbox = Sandbox::new();
    let link = Link::with(sandbox.registry(), Model { rtt_ms: 30, ..Model::default() });
    let packages: Vec<_> = Package::many(20, 10)
        .into_iter()
        .enumerate()
        .map(
            |(n, package)| if n < 10 { package.needs(&format!("p{}", n + 10), "1").needs("p19", "1") } else { package },
        )
        .collect();
    sandbox.publish(&packages[10..]);
    let project = sandbox.project_of("app", &packages[..10]).via(&link);
    project.ok("pkg lock");
    assert!(link.log().len() == 20 && link.most_at_once() >= 5);
    let lock = project.read("mochi.lock");
    link.reset();
    project.ok("pkg update");
    assert!(link.log().len() == 20 && link.log().iter().all(|seen| seen.status == 304));
    link.reset();
    project.sh("rm mochi.lock; $MOCHI pkg lock --offline");
    assert_eq!((project.read("mochi.lock"), link.log().len()), (lock, 0));
    // Another registry shares neither the entries nor their ETags.
    assert_says!(project.via(&Link::new(sandbox.registry())).fails("pkg update --offline"), "M057_INDEX_E008");
}

#[test]
fn the_locks_bytes_do_not_depend_on_the_order_of_anything() {
    let mut random = fastrand::Rng::with_seed(3);
    let mut packages = Vec::new();
    for (index, minor) in (0..12).flat_map(|index| (0..4).map(move |minor| (index, minor))) {
        let needs = (index + 1..12).filter(|_| minor > 0 && random.u8(..4) == 0).collect::<Vec<_>>();
        let ranges = ["1", "~1.1", "<1.3", ">=1.2"];
        packages.push(needs.into_iter().fold(Package::new(&format!("p{index}@1.{minor}.0")), |package, other| {
            package.needs(&format!("p{other}"), random.choice(ranges).unwrap())
        }));
    }
    let mut lines: Vec<_> = (0..6).map(|index| format!("p{index} = \"1\"\n")).collect();
    let locks: std::collections::BTreeSet<_> = (0..6)
        .map(|_| {
            let (sandbox, mut delays) = (Sandbox::new(), random.fork());
            random.shuffle(&mut packages);
            random.shuffle(&mut lines);
            sandbox.publish(&packages);
            let (link, mut delayed) = (Link::new(sandbox.registry()), std::collections::HashSet::new());
            link.inject(move |seen| {
                (delayed.insert(seen.path.clone()) && delays.u8(..4) == 0).then_some(Fault::Status(503))
            });
            let project = sandbox.project("app", &lines.concat()).via(&link);
            project.ok("pkg lock");
            project.read("mochi.lock")
        })
        .collect();
    assert_eq!(locks.len(), 1);
}

#[test]
fn files_as_people_save_them_give_the_same_result() {
    let sandbox = Sandbox::new();
    let project = sandbox.project_of("app", &Package::many(2, 10));
    project.ok("pkg lock");
    let originals = ["mochi.toml", "mochi.lock"].map(|name| (name, project.read(name)));
    let savers: [fn(&str) -> Vec<u8>; 4] = [
        |text| format!("\u{feff}{text}").into(),
        |text| text.replace('\n', "\r\n").into(),
        |text| format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect(),
        |text| text.parse::<toml::Table>().unwrap().to_string().into(),
    ];
    for save in savers {
        originals.iter().for_each(|(name, text)| project.write(name, save(text)));
        project.ok("pkg lock --check --refresh");
        project.sh("rm mochi.lock; $MOCHI pkg lock");
        assert_eq!(project.read("mochi.lock"), originals[1].1);
    }
    for (name, text) in &originals {
        project.write(name, text.replacen('\n', "\n<<<<<<< HEAD\n=======\n>>>>>>> other\n", 1));
        assert_says!(project.fails("install"), "merge-conflict", format!("{name}:2"));
        project.write(name, text);
    }
    project.write("mochi.toml", vec![b'#'; 5 << 20]);
    assert_says!(project.fails("install"), "larger than");
}

#[test]
fn the_page_on_a_first_project_does_what_it_says() {
    let sandbox = Sandbox::new();
    let blocks =
        include_str!("../../docs/first-project.md").split("```").filter_map(|block| block.strip_prefix("sh\n"));
    let script = String::from_iter(blocks);
    let expected =
        String::from_iter(script.lines().filter_map(|line| Some(format!("{}\n", line.split_once("  # ")?.1))));
    let said =
        sandbox.folder("empty").with("MOCHI_REGISTRY", "").sh(&format!("mochi() {{ \"$MOCHI\" \"$@\"; }}\n{script}"));
    assert_eq!((said.stdout, expected.lines().count()), (expected, 2));
}

#[test]
fn add_records_the_registry_where_no_manifest_has_one() {
    let sandbox = Sandbox::new();
    publish(&sandbox, "a@1.0.0 b@1.0.0");
    let (link, project) = (Link::new(sandbox.registry()), sandbox.project("app", "").with("MOCHI_REGISTRY", ""));
    project.ok(&format!("pkg add a --registry {}", link.url.replace("//", "//user:secret@")));
    project.sh("$MOCHI pkg add b --registry ../registry; $MOCHI pkg lock --check; $MOCHI materialize");
    assert_says!(project.read("mochi.toml"), format!("[registry]\ndefault = \"{}\"\n", link.url));
    assert!(link.count("blobs/") > 0);
}

#[test]
fn resolve_writes_the_lock_and_nothing_else() {
    let sandbox = Sandbox::new();
    publish(&sandbox, "a@1.0.0");
    let project = sandbox.project("app", "a = '1'");
    let solved = project.json("resolve --dry-run --trace ../trace.json");
    assert_eq!((&solved["changed"], &solved["packages"][0]["version"]), (&true.into(), &"1.0.0".into()));
    assert!(!project.path("mochi.lock").exists());
    assert_says!(project.read("../trace.json"), "solver.decide");
    assert_eq!(project.ok("resolve").stdout, "a 1.0.0\n");
    publish(&sandbox, "a@1.1.0");
    assert_eq!(project.json("resolve"), serde_json::json!({ "changed": false, "packages": solved["packages"] }));
    assert!(!project.dep("a").exists());
}
