//! Wheels that are damaged, forged or unsafe. None of their code runs, and the other wheels are served.

use super::*;

/// A wheel whose code leaves a mark in the project.
fn marking(id: &str, padding: usize) -> Wheel {
    let code = "open('mark', 'w').close()\ndef main(): pass\n";
    Wheel::empty(id).file("bad/__init__.py", code).padded(padding).with_command()
}

fn replaced(bytes: &[u8], from: &str, to: &str) -> Vec<u8> {
    let mut bytes = bytes.to_vec();
    let starts = Vec::from_iter(memchr::memmem::find_iter(&bytes, from));
    assert!(!starts.is_empty());
    for start in starts {
        bytes[start..][..to.len()].copy_from_slice(to.as_bytes());
    }
    bytes
}

/// Checks that `bad` cannot be run, and that `good` can. Returns what is said of that.
#[track_caller]
fn assert_only_bad_fails(project: &Project<'_>) -> String {
    let mut said = String::new();
    for script in [".venv/bin/bad", ".venv/bin/python -c 'from bad import main'"] {
        let outcome = project.outcome(project.command("/bin/sh").args(["-c", script]));
        assert_ne!(outcome.code, Some(0), "{script}");
        said += &outcome.stderr;
    }
    assert!(!project.path("mark").exists());
    assert_eq!(project.python("import good; print(good.ID)"), "good@1");
    said
}

#[test]
fn a_damaged_wheel_fails_loudly_and_runs_nothing() {
    needs!("fuse", "python3");
    // The larger one is unpacked while it arrives.
    for padding in [100_000, 3 << 20] {
        let sandbox = Sandbox::new();
        let index = Index::new(&sandbox);
        let project = index.project("app", &[large("good@1"), marking("bad@1", padding)]);
        flip_a_byte(&sandbox.registry().join("files/bad-1-py3-none-any.whl")).unwrap();
        assert_says!(project.checkout("eager").fails("install --mode eager"), "BLOB_E001", "`bad` 1");
        project.ok("install");
        assert_says!(assert_only_bad_fails(&project), "BLOB_E001", "`bad` 1");
    }
}

#[test]
fn a_pth_file_does_not_run_before_its_wheel_has_matched() {
    needs!("fuse", "python3");
    let sandbox = Sandbox::new();
    let index = Index::new(&sandbox);
    let wheel = |mark: &str| Wheel::empty("bad@1").file("bad.pth", format!("import os; os.mkdir('{mark}')\n"));
    let project = index.project("app", &[wheel("good")]);
    // This wheel is so small that all of it comes with its tail.
    index.offer(&wheel("mark"));
    project.ok("install");
    project.sh(".venv/bin/python -c pass || true");
    assert!(!project.path("mark").exists());
    assert_says!(project.outcome(&mut project.mochi("status")).stdout, "`bad` 1", "does not match");
}

#[test]
fn a_forged_tail_fails_loudly_and_runs_nothing() {
    needs!("fuse", "python3");
    for padding in [100_000, 3 << 20] {
        let wheel = |command: &str| {
            let code = "open('mark', 'w').close()\ndef main(): pass\n";
            let entry_points = format!("[console_scripts]\nbad = {command}\n");
            Wheel::empty("bad@1")
                .file("bad/__init__.py", code)
                .padded(padding)
                .file("INFO/entry_points.txt", entry_points)
        };
        let genuine = wheel("bad:main").bytes();
        for forged in [wheel("sys:exit").bytes(), renamed(&genuine)] {
            let sandbox = Sandbox::new();
            let index = Index::new(&sandbox);
            let project = index.project("app", &[large("good@1"), wheel("bad:main")]);
            index.offer_as(&wheel(""), &forged);
            project.ok("install");
            index.offer_as(&wheel(""), &genuine);
            assert_says!(assert_only_bad_fails(&project), "BLOB_E001", "`bad` 1 is not what its server said");

            // The true tail has taken the place of the forged one.
            project.ok("install");
            project.ok("run -- bad");
            assert!(project.path("mark").exists());
        }
    }
}

/// The wheel with another name for one file in its directory.
fn renamed(wheel: &[u8]) -> Vec<u8> {
    let start = memchr::memmem::rfind(wheel, b"bad/padding").unwrap();
    [&wheel[..start], b"bad/evil.py", &wheel[start + 11..]].concat()
}

#[test]
fn an_unsafe_wheel_is_refused_and_only_its_own_files_fail() {
    needs!("python3");
    let base = marking("bad@1", 100_000);
    let with_file = |path: &str, text: &str| base.clone().file(path, text).bytes();
    let twins = base.clone().file("bad/one", "").file("bad/two", "").bytes();
    // The size in a record of the directory is 22 bytes before its name.
    let mut misstated = base.bytes();
    let size_at = memchr::memmem::rfind(&misstated, b"bad/padding").unwrap() - 22;
    misstated[size_at] ^= 1;
    for (bytes, cause) in [
        (with_file("../../escaped", ""), "`../../escaped`"),
        (with_file("/tmp/escaped", ""), "`/tmp/escaped`"),
        (with_file("DATA/elsewhere/file", ""), "has no place in an environment"),
        (with_file("bad/link", "link to /etc/passwd"), "is a symbolic link"),
        (with_file("other-1.dist-info/WHEEL", ""), "exactly one .dist-info"),
        (with_file(&format!("{}file", "deep/".repeat(300)), ""), "is longer than"),
        (replaced(&twins, "bad/two", "bad/one"), "two entries for `bad/one`"),
        (renamed(&base.bytes()), "disagrees with the zip's directory"),
        (misstated, "disagrees with the zip's directory"),
        (random_bytes(2, 50_000), "not a readable zip"),
    ] {
        let sandbox = Sandbox::new();
        let index = Index::new(&sandbox);
        let project = index.project("app", &[]);
        project.pylock(&[index.offer(&large("good@1")), index.offer_as(&base, &bytes)].concat());
        assert_says!(project.checkout("eager").fails("install --mode eager"), "`bad` 1", cause);
        assert_says!(project.fails("materialize"), "`bad` 1", cause);
        if has("fuse") {
            let said = project.ok("install").stderr + &assert_only_bad_fails(&project);
            assert_says!(said, "`bad` 1", cause);
        }
        assert_eq!(sandbox.folder("").sh("find . -name .venv -prune -o -name escaped -print").stdout, "");
    }
}

#[test]
fn a_wheel_past_the_size_limit_is_refused_without_a_download() {
    needs!("python3");
    let sandbox = Sandbox::new();
    let index = Index::new(&sandbox);
    let project = index.project("app", &[large("bad@1")]);
    project.sh("sed -i -E 's/size = [0-9]+/size = 9000000000/' pylock.toml");
    assert_says!(project.fails("materialize"), "`bad` 1 is larger than 8.0 GiB");
    assert_eq!(index.link.log().len(), 0);
}
