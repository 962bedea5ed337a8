//! Editing, deleting, restarting and following, which work as they do for Node.

use std::io::Write;

use super::*;

fn append(project: &Project<'_>, path: &str, text: &str) {
    let path = project.path(&project.in_site_packages(path));
    std::fs::File::options().append(true).open(path).unwrap().write_all(text.as_bytes()).unwrap();
}

#[test]
fn an_edit_is_kept_until_it_is_reset_and_bytecode_is_none() {
    needs!("fuse", "python3");
    let sandbox = Sandbox::new();
    let index = Index::new(&sandbox);
    let project = index.project("app", &[Wheel::new("a@1"), Wheel::empty("b@1").file("b.py", "ID = 'b@1'\n")]);
    let ids = || project.python("import a, b; print(a.ID, b.ID)");
    project.ok("install");
    assert_eq!(ids(), "a@1 b@1");
    assert!(project.path(&project.in_site_packages("a/__pycache__")).is_dir());
    assert_eq!(project.ok("diff").stdout, "");
    assert!(!project.ok("status").stdout.contains("edited"));

    append(&project, "a/__init__.py", "ID = 'my-a'\n");
    append(&project, "b.py", "ID = 'my-b'\n");
    for words in ["install", "unmount", "install --mode eager", "install --mode mount"] {
        project.ok(words);
    }
    assert_eq!(ids(), "my-a my-b");
    assert_says!(project.ok("diff").stdout, "site-packages/a/__init__.py", "+ID = 'my-a'", "+ID = 'my-b'");
    let other = project.checkout("other");
    other.ok("install");
    assert_eq!(other.python("import a; print(a.ID)"), "a@1");
    project.ok("reset b");
    assert_eq!(ids(), "my-a b@1");

    project.pylock(&index.offer(&Wheel::new("a@2")));
    assert_says!(project.ok("install").stderr, ".mochi-edited");
    assert_eq!(project.python("import a; print(a.ID)"), "a@2");
    assert_says!(project.sh("grep -r my-a .venv/.mochi-edited").stdout, "__init__.py");
}

#[test]
fn edits_to_the_environments_own_files_outlast_each_mode() {
    needs!("fuse", "python3");
    let sandbox = Sandbox::new();
    let index = Index::new(&sandbox);
    let project = index.project("app", &[Wheel::new("a@1")]);
    assert_says!(project.ok("status").stdout, "nothing is installed");
    project.sh("$MOCHI install; echo 'MINE=yes' >> .venv/bin/activate; echo mine > .venv/bin/python-lsp");
    project.sh("sed -i s/false/true/ .venv/pyvenv.cfg");
    for mode in ["mount", "eager", "eager", "mount"] {
        project.ok(&format!("install --mode {mode}"));
        let said = project.sh(". .venv/bin/activate; echo $MINE; cat .venv/bin/python-lsp; grep true .venv/pyvenv.cfg");
        assert_eq!(said.stdout, "yes\nmine\ninclude-system-site-packages = true\n", "{mode}");
    }
}

#[test]
fn an_unplugged_module_keeps_its_edit() {
    needs!("python3");
    for mode in modes() {
        let sandbox = Sandbox::new();
        let index = Index::new(&sandbox);
        let project = index.project("app", &[Wheel::empty("b@1").file("b.py", "ID = 'b@1'\n")]);
        project.sh(&format!("$MOCHI install --mode {mode}; $MOCHI unplug b"));
        assert_eq!(project.json("status")["up_to_date"], true);
        append(&project, "b.py", "ID = 'mine'\n");
        assert_says!(project.ok("diff").stdout, "+ID = 'mine'");
        for next in [vec![mode], modes(), modes()].concat() {
            project.ok(&format!("install --mode {next}"));
            assert_eq!(project.python("import b; print(b.ID)"), "mine", "{mode}, then {next}");
        }
        let other = project.checkout("other");
        other.ok("install");
        assert_eq!(other.python("import b; print(b.ID)"), "b@1");
        assert_says!(project.ok("clean").stderr, ".mochi-edited");
        project.sh("grep -r mine .venv/.mochi-edited");
    }
}

#[test]
fn an_emptied_store_is_not_taken_for_a_changed_lock() {
    needs!("python3");
    let sandbox = Sandbox::new();
    let index = Index::new(&sandbox);
    let project = index.project("app", &[large("a@1")]).with("MOCHI_MODE", "eager");
    project.sh("$MOCHI install; $MOCHI pkg cache gc --keep-recent 0s --max-size 0");
    assert_eq!(project.json("status")["lock_changed"], false);
    project.ok("install");
    project.pylock(&index.offer(&large("a@2")));
    assert_eq!(project.json("status")["lock_changed"], true);
}

#[test]
fn a_changed_lock_leaves_nothing_of_the_old_wheels() {
    needs!("python3");
    for mode in modes() {
        let sandbox = Sandbox::new();
        let index = Index::new(&sandbox);
        let shared = |name: &str| Wheel::empty(&format!("{name}@1")).file(&format!("shared/{name}.py"), "");
        let before = [Wheel::new("a@1"), Wheel::new("gone@1").with_command(), shared("one")];
        let project = index.project("app", &before).with("MOCHI_MODE", mode);
        project.ok("install");
        project.python("import a, gone, shared.one");
        project.write(&project.in_site_packages("mine.py"), "");
        for shares in [&[shared("one"), shared("two")][..], &[shared("two")], &[]] {
            project.pylock(&index.offer_all(&[&[Wheel::new("a@2")], shares].concat()));
            assert!(!project.ok("install").stderr.contains("warning"));
            let importable = "import a, mine
def works(name):
    try: return bool(__import__(name))
    except ImportError: return False
print(a.ID, *filter(works, ['gone', 'shared.one', 'shared.two']))";
            let expected = String::from_iter(shares.iter().map(|wheel| format!(" shared.{}", wheel.name)));
            assert_eq!(project.python(importable), format!("a@2{expected}"));
            assert!(!project.path(".venv/bin/gone").exists());
        }
        assert!(!project.path(&project.in_site_packages("shared")).exists());
    }
}

#[test]
fn deleting_the_environment_downloads_nothing() {
    needs!("fuse", "python3", "git");
    let sandbox = Sandbox::new();
    let index = Index::new(&sandbox);
    let project = index.project("app", &[large("a@1").with_command(), large("b@1")]);
    project.sh(COMMIT);
    for script in ["rm -rf .venv", "git clean -qxdf", "$MOCHI clean"] {
        project.ok("install");
        project.sh(script);
        assert!(!project.path(".venv").exists(), "{script}");
    }
    assert!(index.fetched().is_empty() && sandbox.mounts().is_empty());
}

#[test]
fn the_environment_survives_its_daemon_and_a_restart() {
    needs!("fuse", "python3");
    let sandbox = Sandbox::new();
    let index = Index::new(&sandbox);
    let project = index.project("app", &[large("a@1").with_command(), large("b@1")]);
    project.ok("install");
    append(&project, "a/__init__.py", "ID = 'mine'\n");
    signal(project.pid(), rustix::process::Signal::KILL);
    assert_eq!(project.python("import a, b; print(a.ID, b.ID)"), "mine b@1");
    for script in [".venv/bin/python -c 'import a; a.main()'", ".venv/bin/a", ". .venv/bin/activate; a"] {
        sandbox.kill_all();
        project.sh("fusermount3 -uz .venv");
        assert_eq!(project.sh(script).stdout, "mine\n");
    }
}

#[test]
fn a_moved_checkout_gets_its_new_path() {
    needs!("python3");
    for mode in modes() {
        let sandbox = Sandbox::new();
        let index = Index::new(&sandbox);
        let project = index.project("app", &[Wheel::new("a@1").with_command()]).with("MOCHI_MODE", mode);
        project.sh("$MOCHI install; $MOCHI unmount; mv ../app ../moved");
        let moved = Project { root: sandbox.root.join("moved"), ..project };
        assert!(!moved.ok("install").stderr.contains("warning"));
        assert_eq!(moved.sh(". .venv/bin/activate; a; echo $VIRTUAL_ENV").stdout, "a@1\n[T]/moved/.venv\n");
    }
}

#[test]
fn git_keeps_the_environment_right_and_runs_nothing_of_a_branch() {
    needs!("python3", "git");
    for mode in modes() {
        let sandbox = Sandbox::new();
        let index = Index::new(&sandbox);
        let project = index.project("app", &[Wheel::new("a@1")]).with("MOCHI_MODE", mode);
        let commit = "git add .; git -c user.name=test -c user.email=test@example.com commit -qm next";
        project.sh(&format!("{COMMIT}; git tag v1"));
        let hook = Wheel::new("a@2").file("a.pth", "import os; os.makedirs('hooked', exist_ok=True)\n");
        project.pylock(&index.offer(&hook));
        project.sh(&format!("{commit}; git tag v2"));
        project.pylock(&(index.offer(&hook) + "[[packages]]\nname = 'app'\ndirectory = { path = '.' }"));
        project.write("setup.py", "open('mark', 'w')");
        project.sh(&format!("{commit}; git tag built"));
        project.write(".python-version", "./evil");
        project.write("evil", "#!/bin/sh\ntouch mark");
        project
            .sh(&format!("chmod +x evil; {commit}; git tag pinned; git checkout -q v1; $MOCHI install; $MOCHI follow"));

        project.sh("git checkout -q v2");
        assert_eq!(project.distributions(), ["a-2"]);
        assert_says!(project.sh("git checkout -q built").stderr, "has not built app", "mochi install");
        assert_says!(project.sh("git checkout -q v1; git checkout -q pinned").stderr, "mochi install");
        assert!(!project.path("mark").exists() && !project.path("hooked").exists());
        project.sh("git checkout -q v1; git worktree add -q ../other v2");
        assert_eq!(project.python("import a; print(a.ID)"), "a@1");
        assert_eq!(project.inside("../other").python("import a; print(a.ID)"), "a@2");
    }
}

#[test]
fn an_ordinary_user_gets_a_mount() {
    needs!("root", "/usr/bin/python3");
    let sandbox = Sandbox::new();
    let index = Index::new(&sandbox);
    let project = index.project("app", &[large("a@1").with_command(), large("b@1")]).with("PATH", "/usr/bin:/bin");
    let said = project.sh_as(1500, "$MOCHI install; .venv/bin/a; $MOCHI status; rm -rf .venv; ls -A");
    assert_says!(said, "mounted 2 packages", "a@1\n", "fetched   1");
    assert_eq!(index.fetched(), ["a"]);
}
