//! Archives that must be refused.

use serde_json::json;

use crate::support::package::{blob_path, tar_entry, zstd_tar};
use crate::support::snapshot::files;
use crate::support::*;

fn raw(name: &str, entries: &[Vec<u8>]) -> Package {
    let archive = zstd_tar(&[&[tar_entry("id.txt", b'0', 0o644, name.as_bytes())], entries].concat());
    Package { raw: Some(archive), ..Package::new(&format!("{name}@1.0.0")) }.unlisted()
}

/// A header that announces `size` bytes.
fn announces(kind: tar::EntryType, size: u64) -> Vec<u8> {
    let mut header = tar::Header::new_gnu();
    header.set_path("big").unwrap();
    header.set_entry_type(kind);
    header.set_size(size);
    header.set_cksum();
    header.as_bytes().to_vec()
}

#[test]
fn each_bad_archive_gives_its_code_and_stores_nothing() {
    let sandbox = Sandbox::new();
    let outside = sandbox.root.join("outside");
    let entry = |path: &str, kind, mode| tar_entry(path, kind, mode, b"");
    let cases = [
        (Package::new("flipped@1.0.0"), "E001", "BLAKE3"),
        (Package::new("sha@1.0.0").with("s2", json!("0".repeat(64))), "E001", "SHA-256"),
        (Package { raw: Some(Package::new("liar@1.0.1").archive()), ..Package::new("liar@1.0.0") }, "E001", "listing"),
        (raw("absolute", &[entry(outside.to_str().unwrap(), b'0', 0o644)]), "E003", "absolute"),
        (raw("dotdot", &[entry("a/../../../../outside", b'0', 0o644)]), "E003", "`..`"),
        (raw("symlink", &[entry("x", b'2', 0o777)]), "E003", "symbolic link"),
        (raw("hardlink", &[entry("x", b'1', 0o644)]), "E003", "hard link"),
        (raw("char", &[entry("x", b'3', 0o644)]), "E003", "device"),
        (raw("block", &[entry("x", b'4', 0o644)]), "E003", "device"),
        (raw("fifo", &[entry("x", b'6', 0o644)]), "E003", "FIFO"),
        (raw("marker", &[entry("./.integrity", b'0', 0o644)]), "E003", "marker"),
        (raw("setuid", &[entry("x", b'0', 0o4755)]), "E003", "setuid"),
        (raw("setgid", &[entry("x", b'0', 0o2755)]), "E003", "setgid"),
        (raw("sticky", &[entry("x/", b'5', 0o1777)]), "E003", "sticky"),
        (raw("both", &[entry("id.txt/x", b'0', 0o644)]), "E003", "both a file and a folder"),
        (
            Package { raw: Some(b"<html>".repeat(200)), ..Package::new("html@1.0.0") }.unlisted(),
            "E003",
            "not a readable archive",
        ),
        (raw("huge", &[announces(tar::EntryType::Regular, 1 << 40)]), "E004", "larger than"),
        (raw("deep", &[entry(&"a/".repeat(200), b'5', 0o755)]), "E004", "folders"),
        (raw("deeper", &[entry(&format!("{}f", "a/".repeat(129)), b'0', 0o644)]), "E004", "folders"),
        (raw("name", &[entry(&"n".repeat(256), b'0', 0o644)]), "E004", "255 bytes"),
        (raw("headers", &[announces(tar::EntryType::GNULongName, 1 << 33), vec![b'a'; 2 << 20]]), "E004", "headers"),
    ];
    let project = sandbox.project_of("all", &cases.iter().map(|(package, ..)| package.clone()).collect::<Vec<_>>());
    flip_a_byte(&sandbox.registry().join(blob_path(&cases[0].0.hash()))).unwrap();
    let is_mounted = has("fuse") && project.ok("install --mode mount --prefetch none").code == Some(0);
    for (package, code, cause) in &cases {
        let (name, code) = (&package.name, format!("M057_BLOB_{code}"));
        let alone = sandbox.project(name, &format!("{name} = \"1\""));
        assert_says!(alone.fails("install --mode eager"), code, cause, name);
        assert_says!(alone.fails("materialize"), code, cause);
        assert!(files(alone.dep("")).is_empty());
        if is_mounted {
            assert_eq!(
                std::fs::read(project.dep(&format!("{name}/id.txt"))).unwrap_err().raw_os_error(),
                Some(5),
                "{name}"
            );
            let failures = project.json("status")["failures"].take();
            let failure = failures
                .as_array()
                .unwrap()
                .iter()
                .find(|failure| failure["package"] == format!("{name}@1.0.0"))
                .unwrap();
            assert_eq!(failure["code"], code);
            assert_says!(project.ok("status").stdout, code, cause);
        }
    }
    project.ok("unmount");
    for folder in ["blobs", "extracted", "records-v1", "tmp-v1"] {
        assert_eq!(files(project.in_home("store").join(folder)), Vec::<std::path::PathBuf>::new());
    }
    assert!(!outside.exists());
}

#[test]
fn too_many_entries_are_refused() {
    let sandbox = Sandbox::new();
    // Each entry makes a hundred folders.
    let entries: Vec<_> =
        (0..5100).map(|index| tar_entry(&format!("{index}/{}", "a/".repeat(99)), b'5', 0o755, b"")).collect();
    assert_says!(sandbox.project_of("app", &[raw("many", &entries)]).fails("materialize"), "M057_BLOB_E005", "entries");
}

#[test]
fn a_wrong_sha256_is_refused_even_when_the_blob_is_stored() {
    let sandbox = Sandbox::new();
    let project = sandbox.project_of("app", &Package::many(1, 10));
    project.ok("materialize");
    let lock = project.read("mochi.lock");
    let hash = &lock.split("sha256 = \"").nth(1).unwrap()[..64];
    project.write("mochi.lock", lock.replace(hash, &"0".repeat(64)));
    assert_says!(project.fails("install --mode eager"), "M057_BLOB_E001", "SHA-256", hash);
    assert_eq!(files(project.in_home("store/blobs")).len(), 1);
}

#[test]
fn odd_names_stay_names() {
    let names = [
        "a..b",
        "..a",
        "A.js",
        "a.js",
        "CON",
        "a:b",
        "dot.",
        "back\\slash",
        "..\\..\\up",
        "sp ace/é\n\x1b[2J",
        "sub/.integrity",
    ];
    let package = names.iter().fold(Package::new("odd@1.0.0"), |package, name| package.file(name, *name));
    for mode in modes().into_iter().filter(|_| cfg!(target_os = "linux")) {
        let sandbox = Sandbox::new();
        let project = sandbox.project_of("app", std::slice::from_ref(&package));
        project.ok(&format!("install --mode {mode}"));
        snapshot::assert_same(&snapshot(project.dep("odd")), &package.expected());
    }
}

#[test]
fn a_path_at_the_limits_is_served() {
    let sandbox = Sandbox::new();
    let path = "a/".repeat(128) + &"n".repeat(255);
    let project = sandbox.project_of("app", &[Package::new("deep@1.0.0").file(&path, "found")]);
    for mode in modes() {
        project.ok(&format!("install --mode {mode}"));
        assert_eq!(project.read_dep(&format!("deep/{path}")), "found");
    }
}
