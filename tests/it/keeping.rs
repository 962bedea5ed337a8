//! No install drops a person's work: it stays where it is, or is set aside and named.

use serde_json::{Value, json};

use crate::support::*;

const NAMES: [&str; 6] = ["a", "b", "c", "d", "e", "f"];

fn lock(sandbox: &Sandbox, version: &str) -> Value {
    let files = [("lib/other", "other\n")];
    let package =
        |name| (format!("node_modules/{name}"), sandbox.npm_package(&format!("{name}@{version}"), &files, json!({})));
    Value::Object(NAMES.into_iter().map(package).collect())
}

/// Each line that has `precious-` in it, wherever it is, sorted.
fn precious(project: &Project<'_>) -> String {
    project.sh("grep -rho 'precious-[a-z]*' node_modules | sort -u | cut -d- -f2 | xargs").stdout
}

fn pairs_of_modes() -> Vec<(&'static str, &'static str)> {
    modes().into_iter().flat_map(|first| modes().into_iter().map(move |second| (first, second))).collect()
}

const HAND_MADE: &str = "cd node_modules; mkdir -p my-shim @mine/shim .bin a/node_modules/inner
    echo precious-shim > my-shim/index.js; echo precious-scoped > @mine/shim/index.js; echo precious-file > notes.txt
    echo precious-bin > .bin/mine; echo precious-nested > a/node_modules/inner/index.js; echo precious-added > b/added";

#[test]
fn what_was_made_by_hand_outlives_an_install_in_any_mode() {
    for ((first, second), version) in pairs_of_modes().into_iter().flat_map(|it| [(it, "1.0.0"), (it, "2.0.0")]) {
        let sandbox = Sandbox::new();
        let project = sandbox.npm_project("app", lock(&sandbox, "1.0.0"));
        project.sh(&format!("$MOCHI install --mode {first}; {HAND_MADE}"));
        project.npm_lock(lock(&sandbox, version));
        let said = project.ok(&format!("install --mode {second}")).stderr;
        assert_eq!(precious(&project), "added bin file nested scoped shim\n", "{first}, {second}, {version}");
        if !project.path("node_modules/my-shim").exists() {
            assert_says!(said, "node_modules/my-shim is not what the lock has", "node_modules/.mochi-edited/my-shim-1");
        }
        assert!(!said.contains("node_modules/c ") && project.read("node_modules/c/index.js").contains(version));
        project.ok("clean");
        assert_eq!(precious(&project), "added bin file nested scoped shim\n", "{first}, {second}, {version}");
    }
}

#[test]
fn a_folder_that_no_install_has_seen_is_kept_too() {
    for mode in modes() {
        for then in [format!("install --mode {mode}"), "install --mode eager; $MOCHI clean".into()] {
            let sandbox = Sandbox::new();
            let project = sandbox.npm_project("app", lock(&sandbox, "1.0.0"));
            project.sh("mkdir -p node_modules/my-shim; echo precious-shim > node_modules/my-shim/index.js; ln -s ../../lib node_modules/a");
            assert_says!(project.sh(&format!("$MOCHI {then}")).stderr, "my-shim-1", ".mochi-edited/a-1");
            assert_eq!(precious(&project), "shim\n");
        }
    }
}

#[test]
fn a_copy_of_a_project_keeps_its_edits_and_nothing_else() {
    for ((first, second), home) in pairs_of_modes().into_iter().flat_map(|it| [(it, "home"), (it, "elsewhere")]) {
        let sandbox = Sandbox::new();
        let project = sandbox.npm_project("app", lock(&sandbox, "1.0.0"));
        project.sh(&format!(
            "$MOCHI install --mode {first}; sed -i s/other/precious-edit/ node_modules/c/lib/other; cp -r . ../copy"
        ));
        let copy = sandbox.folder("copy").home(home);
        let said = copy.ok(&format!("install --mode {second}")).stderr;
        assert_eq!(precious(&copy), "edit\n", "{first}, {second}, {home}");
        match second {
            "mount" => assert_eq!(copy.json("status")["edited"], json!(["node_modules/c"]), "{first}, {home}"),
            _ => assert_eq!(copy.sh("ls node_modules/.mochi-edited").stdout, "c-1\n", "{first}, {home}: {said}"),
        }
    }
}

#[test]
fn a_backup_never_overwrites_newer_bytes() {
    needs!("fuse");
    for (is_mounted, mode) in [(true, "eager"), (false, "eager"), (false, "mount")] {
        let sandbox = Sandbox::new();
        let project = sandbox.npm_project("app", lock(&sandbox, "1.0.0"));
        let write = |word: &str| {
            format!("echo precious-{word} | tee node_modules/a/lib/other node_modules/.cache/db; sleep 0.02")
        };
        project.sh(&format!("$MOCHI install; mkdir node_modules/.cache; {}", write("old")));
        // With the mount down, a backup has the layer's own files; with it up, what the layer shows.
        let back_up = if is_mounted {
            "$MOCHI unmount; tar -cf ../backup.tar node_modules"
        } else {
            "tar -cf ../backup.tar node_modules"
        };
        project.sh(&format!("{back_up}; $MOCHI mount; {}", write("new")));
        if !is_mounted {
            project.ok("unmount");
        }
        let said = project.sh(&format!("tar -xf ../backup.tar; $MOCHI install --mode {mode}")).stderr;
        let texts = project.sh("cat node_modules/a/lib/other node_modules/.cache/db").stdout;
        assert_eq!(
            (texts.as_str(), precious(&project).as_str()),
            ("precious-new\nprecious-new\n", "new old\n"),
            "{is_mounted}, {mode}"
        );
        assert_says!(said, "node_modules/.mochi-edited/");
    }
}

#[test]
fn a_change_that_fails_on_a_full_disk_leaves_the_old_install_working() {
    needs!("root");
    for first in ["mount", "eager"] {
        let sandbox = Sandbox::new();
        sandbox.tmpfs("disk", "2m");
        let mut packages = lock(&sandbox, "1.0.0");
        let project = sandbox.npm_project("disk/app", packages.clone());
        project.sh(&format!("$MOCHI install --mode {first}; sed -i s/other/precious-edit/ node_modules/c/lib/other"));
        let before = snapshot(project.path("node_modules"));
        if first == "eager" {
            packages = lock(&sandbox, "2.0.0");
        }
        packages["node_modules/large"] =
            sandbox.npm_package("large@1.0.0", &[("bulk", &"x".repeat(3 << 20))], json!({}));
        project.npm_lock(packages);
        assert_says!(project.fails("install --mode eager"), "the disk is full");
        let mut after = snapshot(project.path("node_modules"));
        after.retain(|path, _| !path.starts_with("large"));
        after.insert(".package-lock.json".into(), before[".package-lock.json"].clone());
        snapshot::assert_same(&after, &before);
        assert_eq!(project.json("status")["mode"], first);
    }
}

#[test]
fn what_no_tool_has_vouched_for_is_compared_even_under_a_locked_name() {
    let fork = "mkdir -p node_modules/a/.git; echo precious-edit > node_modules/a/.git/HEAD";
    let copy = "mkdir ../first; cp * ../first; cd ../first; $MOCHI install; sed -i s/other/precious-edit/ node_modules/a/lib/other
        cp -r * ../app";
    for (mode, script) in modes().into_iter().flat_map(|mode| [(mode, fork), (mode, copy)]) {
        let sandbox = Sandbox::new();
        let project = sandbox.npm_project("app", lock(&sandbox, "1.0.0"));
        project.sh(script);
        project.ok(&format!("install --mode {mode}"));
        assert_eq!(precious(&project), "edit\n", "{mode}: {script}");
        assert!(project.read("node_modules/a/index.js").contains("a@1.0.0"));
    }
}

#[test]
fn an_edit_between_two_runs_of_npm_is_kept() {
    needs!("npm");
    for mode in modes() {
        let sandbox = Sandbox::new();
        let link = Link::new(sandbox.registry());
        let mut packages = lock(&sandbox, "1.0.0");
        for name in NAMES {
            packages[format!("node_modules/{name}")]["resolved"] =
                format!("{}{name}/-/{name}-1.0.0.tgz", link.url).into();
        }
        let project = sandbox.npm_project("app", packages).via(&link);
        project.sh(&format!(
            "npm ci --no-audit; echo precious-edit >> node_modules/a/index.js; echo precious-added > node_modules/b/notes
             npm install --no-audit; $MOCHI install --mode {mode}"
        ));
        assert_eq!(precious(&project), "added edit\n", "{mode}");
    }
}
