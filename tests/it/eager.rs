//! Linking, and the status cache.

use std::os::unix::fs::MetadataExt;

use serde_json::json;

use crate::support::snapshot::assert_same;
use crate::support::*;

const INSTALL: &str = "install --mode eager --link-mode hardlink";

#[test]
fn files_are_hardlinks_with_fixed_modes_whatever_the_umask() {
    let sandbox = Sandbox::new();
    let project = sandbox.project_of("app", &[Package::many(1, 10).remove(0).file("empty", "")]);
    project.sh(&format!("umask 077; $MOCHI {INSTALL}"));
    let facts =
        |path| project.dep(path).metadata().map(|metadata| (metadata.mode() & 0o7777, metadata.nlink())).unwrap();
    assert_eq!(
        [facts("p0/id.txt"), facts("p0/src/deep/run.sh"), facts("p0/empty")],
        [(0o644, 2), (0o755, 2), (0o644, 1)]
    );
    assert_eq!(facts("p0/src").0, 0o755);
    assert!(!project.dep("p0/.integrity").exists());
    let copied = project.checkout("copied");
    copied.ok("install --mode eager --link-mode copy");
    assert_eq!(copied.dep("p0/id.txt").metadata().unwrap().nlink(), 1);
}

#[test]
fn across_filesystems_it_copies_with_one_notice() {
    needs!("root");
    let sandbox = Sandbox::new();
    let first = sandbox.project_of("first", &Package::many(5, 10));
    sandbox.tmpfs("tmpfs", "10m");
    // A bind mount has the same `st_dev`, and refuses links all the same.
    first.sh("mkdir ../source ../bound; mount --bind ../source ../bound");
    for home in ["tmpfs", "bound"] {
        let project = first.checkout(&format!("app-{home}")).home(home);
        assert_eq!(project.ok("install --mode eager").stderr.matches("M057_PERF_E003").count(), 1);
        assert_same(&snapshot(project.dep("p4")), &Package::many(5, 10)[4].expected());
    }
}

#[test]
fn a_file_at_its_link_limit_is_copied_alone() {
    needs!("strace");
    let sandbox = Sandbox::new();
    let project = sandbox.project_of("app", &Package::many(1, 10));
    let output = project
        .sh(&format!("strace -f -o /dev/null -e trace=linkat -e inject=linkat:error=EMLINK:when=1 $MOCHI {INSTALL}"));
    assert_says!(output.stderr, "M057_CACHE_E002");
    assert_eq!(project.sh("find .mochi/deps/p0/ -type f -printf '%n\\n' | sort | xargs").stdout, "1 2 2 2\n");
}

#[test]
fn status_lists_only_changed_folders_and_install_mends_them() {
    let sandbox = Sandbox::new();
    let packages = Package::many(10, 10);
    let project = sandbox.project_of("app", &packages);
    project.ok(INSTALL);
    let expected = snapshot(project.dep(""));
    let found = |project: &Project<'_>, words| {
        let status = project.json(words);
        let mut kinds: Vec<_> =
            status["changes"].as_array().unwrap().iter().map(|change| change["change"].as_str().unwrap()).collect();
        kinds.sort_unstable();
        (kinds.join(" "), status["folders_listed"].as_u64().unwrap())
    };
    assert_eq!(found(&project, "status"), (String::new(), 0));
    assert_says!(
        project.ok("pkg cache show").stdout,
        "version 1",
        "30 folders",
        format!("{}/src/deep/", packages[0].hash())
    );

    // No pause here: a change in the same tick as the install must show too.
    project.sh("cd .mochi/deps; touch p0/src/added; rm p1/id.txt p4; echo x > new; mv new p2/src/a.bin; rm -r p3/src; touch p5/src");
    assert_eq!(found(&project, "status"), ("added missing missing missing modified".into(), 5));
    assert_eq!(
        found(&project.clone().with("MOCHI_STATUS_CACHE", 0), "status"),
        ("added missing missing missing modified".into(), 28)
    );
    project.ok(INSTALL);
    assert_same(&snapshot(project.dep("")), &expected);
    assert_eq!(found(&project, "status"), (String::new(), 0));

    flip_a_byte(&project.dep("p6/id.txt")).unwrap();
    assert_eq!([found(&project, "status").0, found(&project, "status --verify").0], ["", "modified"]);
    project.fails("status --verify");
    project.ok(INSTALL);
    assert_same(&snapshot(project.dep("")), &expected);
    project.ok("status --verify");

    for junk in [&b""[..], b"mochisc\0 torn"] {
        project.write(".mochi/status.bin", junk);
        assert_eq!(found(&project, "status"), (String::new(), 30));
        project.ok(INSTALL);
        assert_eq!(found(&project, "status").1, 0);
    }
    project.sh("cp -a . ../copy");
    assert_eq!(found(&project.inside("../copy"), "status").1, 30);
    project.clone().with("MOCHI_STATUS_CACHE", 0).ok(INSTALL);
    assert_eq!(project.json("pkg cache show")["status_cache"], json!(null));
}

#[test]
fn a_repeated_install_needs_nothing_from_the_store() {
    let sandbox = Sandbox::new();
    let project = sandbox.project_of("app", &Package::many(3, 10));
    project.ok(INSTALL);
    project.ok("pkg cache clean");
    assert_says!(project.ok(&format!("{INSTALL} --offline")).stderr, "up to date");
}

#[test]
fn a_filesystem_that_does_not_keep_folder_mtimes_gets_no_cache() {
    needs!("strace");
    let sandbox = Sandbox::new();
    let project = sandbox.project_of("app", &Package::many(2, 10));
    project.ok("materialize");
    project.sh(&format!("strace -f -o /dev/null -e trace=utimensat -e inject=utimensat:retval=0 $MOCHI {INSTALL}"));
    assert!(!project.path(".mochi/status.bin").exists());
    project.sh("rm .mochi/deps/p1/id.txt");
    assert_eq!(project.json("status")["changes"][0]["change"], "missing");
}

#[test]
fn a_damaged_status_cache_is_dropped_with_a_word() {
    let sandbox = Sandbox::new();
    let project = sandbox.project_of("app", &Package::many(2, 10));
    project.ok("install --mode eager");
    let cache = snapshot::files(project.path(".mochi"))
        .into_iter()
        .find(|file| std::fs::read(file).is_ok_and(|it| it.starts_with(b"mochisc")));
    flip_a_byte(&cache.unwrap()).unwrap();
    assert_says!(project.ok("install --mode eager -v").stderr, "dropping the status cache");
    assert!(!project.ok("status -v").stderr.contains("dropping"));
}

#[test]
fn an_install_that_fails_while_it_writes_leaves_no_part_of_a_package() {
    let sandbox = Sandbox::new();
    let with_many_files =
        |package: Package| (0..300).fold(package, |it, n| it.file(&format!("{}/{n}", n % 30), n.to_string()));
    let stored = Vec::from_iter(Package::many(12, 100).into_iter().map(with_many_files));
    let link = Link::new(sandbox.registry());
    let project = sandbox.project_of("app", &[&stored[..], &[Package::new("lost@1.0.0")]].concat()).via(&link);
    project.ok(&format!("materialize {}", Vec::from_iter(stored.iter().map(|package| &*package.name)).join(" ")));
    link.fail("", usize::MAX, Fault::Status(404));
    for _ in 0..40 {
        project.fails("install --mode eager");
        for package in stored.iter().filter(|package| project.dep(&package.hash()).exists()) {
            assert_same(&snapshot(project.dep(&package.hash())), &package.expected());
        }
        project.ok("clean");
    }
}
