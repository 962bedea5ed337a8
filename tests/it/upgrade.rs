//! Checkouts that the first release installed, with edits in unplugged copies.
//! `fixtures/formats/v1/checkouts.tar.gz` is what its binary wrote, and is never regenerated.

use serde_json::json;

use crate::support::npm::fixture_path;
use crate::support::*;

fn unpack(sandbox: &Sandbox, archive: &str) {
    let folder = sandbox.folder("").with("ARCHIVE", fixture_path(archive).display());
    folder.sh("tar --no-same-owner -xzf \"$ARCHIVE\"");
}

fn assert_upgraded(project: &Project<'_>, mode: &str) {
    let texts = project.sh("cd node_modules; cat @s/edited/index.js built/made .cache/file plain/index.js ../m/node_modules/inner/index.js");
    assert_eq!(texts.stdout, "edited\nan edit\nmade\ncached\nplain\ninner\nan edit\n");
    let status = project.json("status --verify");
    let edited = json!(["m/node_modules/inner", "node_modules/@s/edited"]);
    assert_eq!((&status["mode"], &status["edited"], &status["changes"]), (&json!(mode), &edited, &json!([])));
    assert_says!(status["unplugged"], "node_modules/@s/edited");
    assert!(!project.path("node_modules/plain").is_symlink());
    assert_says!(project.ok("diff @s/edited").stdout, "+an edit");
}

#[test]
fn both_kinds_upgrade_to_both_modes_with_their_edits() {
    for (mode, checkout) in modes().into_iter().flat_map(|mode| [(mode, "mounted"), (mode, "eager")]) {
        let sandbox = Sandbox::new();
        unpack(&sandbox, "formats/v1/checkouts.tar.gz");
        let project = sandbox.folder(checkout);
        assert!(!project.ok(&format!("install --offline --mode {mode}")).stderr.contains("warning"));
        assert_upgraded(&project, mode);
    }
}

/// `edits.tar.gz` is that checkout after an upgrade and more changes, in the journal's first version.
#[test]
fn a_stored_journal_opens_in_both_modes() {
    for mode in modes() {
        let sandbox = Sandbox::new();
        ["formats/v1/checkouts.tar.gz", "formats/v1/edits.tar.gz"].into_iter().for_each(|it| unpack(&sandbox, it));
        let project = sandbox.folder("edited");
        project.ok(&format!("install --offline --mode {mode}"));
        assert_upgraded(&project, mode);
        let made = project.sh("cd node_modules/.cache; cat a b hard soft odd*; stat -c %a b; ! test -e gone");
        assert_eq!(made.stdout, "two\none\ntwo\ntwo\nx\n600\n");
    }
}

#[test]
fn mount_alone_upgrades_too() {
    needs!("fuse");
    let sandbox = Sandbox::new();
    unpack(&sandbox, "formats/v1/checkouts.tar.gz");
    let project = sandbox.folder("mounted");
    project.ok("mount");
    assert_upgraded(&project, "mount");
    assert_eq!(project.read_dep("node_modules/plain/index.js"), "plain\n");
}

fn first_release() -> std::path::PathBuf {
    static TURN: parking_lot::Mutex<()> = parking_lot::Mutex::new(());
    let (_turn, source) = (TURN.lock(), std::path::Path::new(env!("CARGO_TARGET_TMPDIR")).join("first-release"));
    let build =
        "mkdir -p \"$0\"; git archive e24e517 | tar -xC \"$0\"; cd \"$0\"; cargo build -q --locked --target-dir target";
    let mut command = std::process::Command::new("sh");
    assert!(
        command.args(["-ec", build]).arg(&source).current_dir(env!("CARGO_MANIFEST_DIR")).status().unwrap().success()
    );
    source.join("target/debug/mochi")
}

#[test]
#[ignore = "builds the first release from the repository's history; run with --include-ignored"]
fn slow_a_live_daemon_of_the_first_release_is_replaced() {
    needs!("fuse", "git");
    let sandbox = Sandbox::new();
    unpack(&sandbox, "formats/v1/checkouts.tar.gz");
    let project = sandbox.folder("mounted").with("OLD", first_release().display());
    project.sh("$OLD mount; test -L node_modules/plain");
    let old = project.pid();
    assert_says!(project.ok("diff").stdout, "+an edit");
    project.ok("install --offline");
    assert_upgraded(&project, "mount");
    eventually("the old daemon leaves", || !is_alive(old));
}

#[test]
#[ignore = "builds the first release from the repository's history; run with --include-ignored"]
fn slow_the_first_release_installs_a_package_that_is_cut_into_pieces() {
    needs!("git");
    let (sandbox, big) = (Sandbox::new(), Package::large(12_000_000));
    big.publish_from(&sandbox.folder("big"));
    for mode in modes() {
        let project = sandbox.project(mode, "big = '1'").home(&format!("{mode}-home"));
        project.clone().with("OLD", first_release().display()).sh(&format!("$OLD install --mode {mode}"));
        assert_eq!(snapshot(project.dep("big/")), big.expected());
    }
}

/// `built.tar.gz` is a mounted checkout in which the writable mount's first release had run a
/// package's install script. That wrote, removed and changed things of every kind.
#[test]
fn a_package_that_an_earlier_release_built_is_still_no_edit() {
    needs!("fuse");
    let sandbox = Sandbox::new();
    unpack(&sandbox, "formats/v1/built.tar.gz");
    let project = sandbox.folder("built");
    project.ok("mount");
    assert_eq!(
        (project.read("node_modules/native/out/made"), &project.json("status")["edited"]),
        ("made\n".into(), &json!([]))
    );
    project.sh("echo edit >> node_modules/native/out/made");
    assert_eq!(project.json("status")["edited"], json!(["node_modules/native"]));
}
