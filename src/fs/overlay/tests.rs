//! Tests of what an overlay keeps on disk and finds there again. They need no mount.

use std::path::Path;

use super::{NewNode, Overlay, RenameMode};
use crate::error::{Code, Result};
use crate::fetch::{Fetcher, FetcherConfig};
use crate::plan::outline::Outline;
use crate::tree::{Ino, Kind, Name};

fn open(root: &Path) -> Result<Overlay> {
    std::fs::create_dir_all(root.join("libs"))?;
    Overlay::open(
        root,
        "libs",
        &crate::plan::layout::tests::SAMPLE,
        &Fetcher::new(FetcherConfig::bare(&root.join("home"))),
    )
}

/// Makes a file in the root folder, whose text is its name.
fn file(overlay: &Overlay, name: &str) -> Ino {
    let new = NewNode { kind: Kind::File, mode: 0o644, owner: None };
    let ino = overlay.create(Ino::ROOT, Some(&Name::new(name)), new).ok().unwrap();
    overlay.write(ino, 0, name.as_bytes()).ok().unwrap();
    ino
}

fn names(overlay: &Overlay) -> Vec<String> {
    let mut names: Vec<_> =
        overlay.tree.read().inode_children(Ino::ROOT).map(|(name, ..)| name.text().into()).collect();
    names.sort();
    names
}

fn data_files(root: &Path) -> usize {
    std::fs::read_dir(root.join("libs/.mochi-edits/data")).unwrap().count()
}

#[tokio::test]
async fn a_journal_cut_anywhere_gives_a_whole_change_or_none() {
    let root = tempfile::tempdir().unwrap();
    let path = root.path().join("libs/.mochi-edits/journal");
    let overlay = open(root.path()).unwrap();
    file(&overlay, "a");
    let before = std::fs::read(&path).unwrap().len();
    overlay.rename((Ino::ROOT, &Name::new("a")), (Ino::ROOT, &Name::new("b")), RenameMode::Replace).ok().unwrap();
    drop(overlay);
    let whole = std::fs::read(&path).unwrap();
    for length in before..=whole.len() {
        std::fs::write(&path, [&whole[..length], &[0; 9]].concat()).unwrap();
        let written_after = file(&open(root.path()).unwrap(), "c");
        let overlay = open(root.path()).unwrap();
        assert_eq!(names(&overlay), [if length == whole.len() { "b" } else { "a" }, "c"]);
        assert_eq!((overlay.read_top(&names(&overlay)[0]), data_files(root.path())), (b"a".to_vec(), 2));
        // The next round's journal does not know this file, which would then be recovered.
        std::fs::remove_file(overlay.disk.path(written_after)).unwrap();
    }
}

#[tokio::test]
async fn churn_leaves_the_journal_and_the_data_bounded() {
    let root = tempfile::tempdir().unwrap();
    let overlay = open(root.path()).unwrap();
    let open_file = file(&overlay, "open");
    overlay.lookups.remember(open_file);
    overlay.remove(Ino::ROOT, &Name::new("open"), |_, _| false).ok().unwrap();
    for _ in 0..6000 {
        file(&overlay, "temp");
        overlay
            .rename((Ino::ROOT, &Name::new("temp")), (Ino::ROOT, &Name::new("kept")), RenameMode::Replace)
            .ok()
            .unwrap();
    }
    assert_eq!((overlay.read(open_file, 0, 9).ok(), data_files(root.path())), (Some(b"open".to_vec()), 2));
    overlay.forget(open_file, 1);
    let lines = std::fs::read_to_string(root.path().join("libs/.mochi-edits/journal")).unwrap().lines().count();
    assert!(data_files(root.path()) == 1 && lines < 6000, "{lines} lines");
    drop(overlay);
    assert_eq!(open(root.path()).unwrap().read_top("kept"), b"temp");
}

#[tokio::test]
async fn a_large_plan_is_journaled_once() {
    let root = tempfile::tempdir().unwrap();
    let names = Vec::from_iter((0..15_000).map(|number| number.to_string()));
    let children = names.iter().map(|name| (name.as_str(), Outline::EMPTY)).collect();
    let overlay = open(root.path()).unwrap();
    overlay.sync(&Outline { children, ..Outline::EMPTY }, &Default::default()).unwrap();
    let journal = std::fs::read_to_string(root.path().join("libs/.mochi-edits/journal")).unwrap();
    // The header, the root and the change.
    assert_eq!((journal.lines().count(), overlay.tree.read().len()), (3, names.len() + 1));
}

#[tokio::test]
async fn a_journal_that_is_newer_or_could_lead_astray_is_refused() {
    let root = tempfile::tempdir().unwrap();
    drop(open(root.path()));
    let folder = r#"{"node":[1048577,{"kind":"folder","mode":493,"atime":0,"mtime":0,"ctime":0}]}"#;
    for (version, ops, cause) in [
        (2, String::new(), "newer"),
        (1, format!(r#"{folder},{{"link":[1,"..",1048577]}}"#), "tree"),
        (1, format!(r#"{folder},{{"link":[1,"a/b",1048577]}}"#), "tree"),
        (1, format!(r#"{folder},{{"link":[1,"a",1048577]}},{{"link":[1048577,"loop",1048577]}}"#), "tree"),
    ] {
        let journal = format!("{{\"mochi_edits\":{version}}}\n[{ops}]\n");
        std::fs::write(root.path().join("libs/.mochi-edits/journal"), journal).unwrap();
        let error = open(root.path()).err().unwrap();
        assert!(error.is(Code::EditsUnreadable) && error.summary().contains(cause), "{error}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_parts_of_a_package_are_read_and_edited_each_by_itself() {
    let root = tempfile::tempdir().unwrap();
    let overlay = open(root.path()).unwrap();
    let plan = crate::fetch::tests::plan_of_parts(&overlay.fetcher.store);
    let outline = &plan.outlines().unwrap()["libs"];
    overlay.sync(outline, &Default::default()).unwrap();
    let find = |overlay: &Overlay, path: &str| {
        let tree = overlay.tree.read();
        path.split('/').try_fold(Ino::ROOT, |folder, name| tree.child(folder, name.as_bytes()).ok().unwrap())
    };
    let read = |overlay: &Overlay, path| overlay.read(find(overlay, path).unwrap(), 0, 99).ok().unwrap();
    assert_eq!(read(&overlay, "one/deep/code"), b"one/deep/code");
    assert_eq!(read(&overlay, "single"), b"single");
    assert_eq!(find(&overlay, "one/single"), None);
    assert_eq!(overlay.tree.read().parent(find(&overlay, "one/deep").unwrap()).ok(), find(&overlay, "one"));
    assert!(overlay.written().is_empty());

    for path in ["single", "one/deep/code"] {
        overlay.write(find(&overlay, path).unwrap(), 0, b"X").ok().unwrap();
    }
    drop(overlay);
    let overlay = open(root.path()).unwrap();
    let (report, _) = overlay.sync(outline, &Default::default()).unwrap();
    assert_eq!(report.changes, []);
    assert_eq!(Vec::from_iter(overlay.written().into_keys()), ["libs/one", "libs/single"]);
    assert_eq!(read(&overlay, "single"), b"Xingle");
    assert_eq!(read(&overlay, "one/deep/code"), b"Xne/deep/code");

    let (report, _) = overlay.sync(&Outline::EMPTY, &Default::default()).unwrap();
    assert_eq!(report.warnings.len(), 2);
    assert_eq!(read(&overlay, ".mochi-edited/single-1"), b"Xingle");
}
