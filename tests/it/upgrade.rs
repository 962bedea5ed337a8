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

const FIRST_RELEASE: &str = "e24e517";
const FIRST_WRITABLE_RELEASE: &str = "88b6db9";

/// Builds the program as it was at a commit, and keeps it under `target/`. Releases share their dependencies' builds.
fn release(commit: &str) -> std::path::PathBuf {
    static TURN: parking_lot::Mutex<()> = parking_lot::Mutex::new(());
    let _turn = TURN.lock();
    let source = std::path::Path::new(env!("CARGO_TARGET_TMPDIR")).join("releases").join(commit);
    if !source.join("mochi").exists() {
        let build = "mkdir -p \"$0\"; git archive $1 | tar -xmC \"$0\"; cd \"$0\"; \
                     cargo build -q --locked --target-dir ../target; cp ../target/debug/mochi .";
        let mut command = std::process::Command::new("sh");
        command.args(["-ec", build]).arg(&source).arg(commit).current_dir(env!("CARGO_MANIFEST_DIR"));
        assert!(command.status().unwrap().success());
    }
    source.join("mochi")
}

#[test]
#[ignore = "builds an earlier release from the repository's history; run with --include-ignored"]
fn slow_what_the_first_writable_release_has_installed_upgrades_to_both_modes() {
    needs!("fuse", "git");
    for (old_mode, new_mode) in [("mount", "mount"), ("mount", "eager"), ("eager", "eager"), ("eager", "mount")] {
        let sandbox = Sandbox::new();
        let manifest = json!({ "name": "built", "version": "1.0.0", "scripts": { "install": "echo run >> made" } });
        let has_script = json!({ "hasInstallScript": true });
        let packages = json!({
            "": { "allowScripts": { "built": true } },
            "node_modules/built": sandbox.npm_package("built@1.0.0", &[("package.json", &manifest.to_string())], has_script),
            "node_modules/edited": sandbox.npm_package("edited@1.0.0", &[], json!({})),
        });
        let project = sandbox.npm_project("app", packages).with("OLD", release(FIRST_WRITABLE_RELEASE).display());
        project.sh(&format!(
            "$OLD install --mode {old_mode}; $OLD unplug edited; echo edit > node_modules/edited/index.js"
        ));

        let said = project.ok(&format!("install --offline --mode {new_mode}")).stderr;
        assert!(!said.contains("warning") && !said.contains("running"), "{said}");
        assert_eq!(project.sh("cat node_modules/edited/index.js node_modules/built/made").stdout, "edit\nrun\n");
        let status = project.json("status --verify");
        assert_eq!((&status["mode"], &status["edited"]), (&json!(new_mode), &json!(["node_modules/edited"])));
        assert_says!(status["unplugged"], "node_modules/edited");
        eventually("the old daemon leaves", || sandbox.daemons().len() == usize::from(new_mode == "mount"));
    }
}

#[test]
#[ignore = "builds the first release from the repository's history; run with --include-ignored"]
fn slow_a_live_daemon_of_the_first_release_is_replaced() {
    needs!("fuse", "git");
    let sandbox = Sandbox::new();
    unpack(&sandbox, "formats/v1/checkouts.tar.gz");
    let project = sandbox.folder("mounted").with("OLD", release(FIRST_RELEASE).display());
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
        project.clone().with("OLD", release(FIRST_RELEASE).display()).sh(&format!("$OLD install --mode {mode}"));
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
