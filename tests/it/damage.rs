//! A damaged journal and a power cut: no edit's bytes are deleted, and nothing stays half written.

use serde_json::json;

use crate::support::*;

fn project<'a>(sandbox: &'a Sandbox, folder: &str) -> Project<'a> {
    let files = [("lib/other", "other\n")];
    let built = [("package.json", r#"{"scripts":{"install":"echo made > made"}}"#), files[0]];
    let packages = json!({
        "": { "allowScripts": { "native": true } },
        "node_modules/a": sandbox.npm_package("a@1.0.0", &files, json!({})),
        "node_modules/b": sandbox.npm_package("b@1.0.0", &files, json!({})),
        "node_modules/native": sandbox.npm_package("native@1.0.0", &built, json!({ "hasInstallScript": true })),
    });
    sandbox.npm_project(folder, packages)
}

#[test]
fn edits_that_the_journal_has_lost_are_set_aside_and_named() {
    needs!("fuse");
    let damages =
        ["truncate -s $(($(wc -c < journal) / 2)) journal", ": > journal", "rm journal", "cp ../../older journal"];
    for (damage, command) in
        damages.into_iter().flat_map(|it| ["install", "install --mode eager", "mount"].map(|then| (it, then)))
    {
        let sandbox = Sandbox::new();
        let project = project(&sandbox, "app");
        project.sh(
            "$MOCHI install --ignore-scripts; $MOCHI unmount; cp node_modules/.mochi-edits/journal older; $MOCHI mount",
        );
        project.sh(
            "cd node_modules; echo precious-1 >> a/index.js; mkdir .cache; echo precious-2 > .cache/db; $MOCHI unmount",
        );
        project.sh(&format!("cd node_modules/.mochi-edits; {damage}"));
        assert_says!(project.ok(command).stderr, "was damaged", "node_modules/.mochi-edited/recovered-1");
        let found =
            project.sh("grep -rho 'precious-.' node_modules/.mochi-edited | sort; cat node_modules/b/lib/other");
        assert_eq!(found.stdout, "precious-1\nprecious-2\nother\n", "{damage}; {command}");
        assert!(!project.sh("$MOCHI unmount; $MOCHI install").stderr.contains("warning"), "{damage}; {command}");
    }
}

#[test]
fn a_file_that_was_deleted_while_open_is_not_brought_back() {
    needs!("fuse");
    let sandbox = Sandbox::new();
    let project = project(&sandbox, "app");
    project.sh("$MOCHI install; echo gone > node_modules/.open");
    let _open = std::fs::File::open(project.path("node_modules/.open")).unwrap();
    project.sh("rm node_modules/.open");
    sandbox.kill_all();
    assert!(!project.ok("install").stderr.contains("warning") && !project.path("node_modules/.mochi-edited").exists());
}

/// Has ext4 write out its journal and no data, and then nothing more: names last, and bytes that were
/// not flushed do not.
const CUT_THE_POWER: &str = "import fcntl, os, struct
fcntl.ioctl(os.open('disk', os.O_RDONLY), 0x8004587d, struct.pack('I', 1))";

#[test]
fn a_power_cut_leaves_each_package_whole_or_for_the_next_install_to_mend() {
    needs!("root", "python3", "mkfs.ext4", "unshare");
    let edit = "echo edit >> node_modules/a/index.js; sync node_modules/a/index.js";
    for (before, has_edit) in [
        (format!("$MOCHI install; {edit}; $MOCHI install --mode eager"), true),
        (
            "$MOCHI install --mode eager; sed -i '$aedit' node_modules/a/index.js; sync -f .; $MOCHI install".into(),
            true,
        ),
        ("$MOCHI install; $MOCHI unplug a".into(), false),
        ("$MOCHI install --mode eager; $MOCHI unplug a".into(), false),
    ] {
        let sandbox = Sandbox::new();
        let outside = sandbox.folder("").with("SCRIPT", CUT_THE_POWER);
        outside.sh("mkdir disk; truncate -s 64M image; mkfs.ext4 -q image; mount -o loop image disk");
        let project = project(&sandbox, "disk/app").home("disk/home");
        project.sh(&format!("sync -f .; {before}"));
        let mode = project.json("status")["mode"].as_str().unwrap().to_owned();
        outside.sh("python3 -c \"$SCRIPT\"");
        sandbox.kill_all();
        eventually("the disk is free", || {
            outside.command("umount").args(["-Rc", "disk"]).output().unwrap().status.success()
        });
        outside.sh("mount -o loop image disk");
        project.sh(&super::healing::after_a_restart(&format!("install --mode {mode}")));
        let texts = project.sh("cd node_modules; cat a/lib/other b/lib/other native/lib/other native/made").stdout;
        assert_eq!(texts, "other\nother\nother\nmade\n", "{before}");
        assert_eq!(project.read("node_modules/a/index.js").contains("edit"), has_edit, "{before}");
        let edited = if has_edit { json!(["node_modules/a"]) } else { json!([]) };
        assert_eq!(project.json("status")["edited"], edited, "{before}");
    }
}

#[test]
fn a_file_whose_data_is_gone_is_named_and_is_the_packages_again() {
    needs!("fuse");
    let sandbox = Sandbox::new();
    let project = project(&sandbox, "app");
    project.sh("$MOCHI install --ignore-scripts; echo edit >> node_modules/a/lib/other; $MOCHI unmount");
    project.sh("rm $(grep -l ^edit node_modules/.mochi-edits/data/*)");
    assert_says!(project.ok("install --ignore-scripts").stderr, "gone from the disk", "a/lib/other");
    assert_eq!(project.read("node_modules/a/lib/other"), "other\n");
}
