//! A `.venv` that was there before mochi, or that was made for another Python.

use super::*;

#[test]
fn following_leaves_an_environment_alone_that_was_made_by_hand() {
    needs!("python3", "git");
    let sandbox = Sandbox::new();
    let index = Index::new(&sandbox);
    let project = sandbox.folder("app").with_python_alone();
    project.npm_lock(serde_json::json!({}));
    project.sh(&format!("{COMMIT}; git tag v1"));
    project.pylock(&index.offer(&Wheel::new("a@1")));
    project.sh(&format!("{COMMIT}; git tag v2; git checkout -q v1; $MOCHI install; $MOCHI follow"));
    project.sh("python3 -m venv --without-pip .venv; cp -a .venv ../before");
    assert_says!(project.sh("git checkout -q v2").stderr, ".venv was made by another tool", "mochi install");
    project.sh("git checkout -q v1; diff -r .venv ../before");
}

#[test]
fn an_edit_made_at_once_to_a_new_environment_is_not_lost() {
    needs!("python3");
    for mode in modes() {
        let sandbox = Sandbox::new();
        let index = Index::new(&sandbox);
        let project = index.project("app", &[Wheel::new("a@1")]);
        project.sh("python3 -m venv --without-pip --prompt app .venv; echo MINE=1 | tee -a .venv/bin/activate > .venv/bin/activate_more");
        let said = project.ok(&format!("install --mode {mode}")).stderr;
        assert_eq!(said.matches("warning").count(), usize::from(mode == "eager"), "{said}");
        assert_eq!(project.sh("grep -rlx MINE=1 .venv/bin .venv/.mochi-edited | wc -l").stdout, "2\n");
    }
}

#[test]
#[ignore = "needs uv"]
fn an_environment_that_sees_the_systems_packages_stays_uvs() {
    let sandbox = Sandbox::new();
    let index = Index::new(&sandbox);
    let project = index.project("app", &[Wheel::new("a@1")]).with_uv();
    for (before, flags) in [("true", ""), ("true", "--python 3.11"), ("rm -rf .venv; $MOCHI install; rm -rf .venv", "")]
    {
        project.sh(&format!("{before}; uv venv --clear --system-site-packages"));
        assert_says!(project.ok(&format!("install {flags}")).stderr, "handing over to uv", "--system-site-packages");
        assert_says!(project.read(".venv/pyvenv.cfg"), "include-system-site-packages = true");
        assert_eq!(project.python("import a; print(a.ID)"), "a@1");
    }
}

#[test]
#[ignore = "needs uv"]
fn an_environment_with_another_prompt_has_no_edits() {
    for (mode, maker) in modes().into_iter().flat_map(|mode| [(mode, "uv venv"), (mode, "uv venv .venv")]) {
        let sandbox = Sandbox::new();
        let index = Index::new(&sandbox);
        let project = index.project("checkout", &[Wheel::new("a@1")]).with_uv();
        project.write("pyproject.toml", "[project]\nname = 'web-shop'\nversion = '1'");
        let said = project.sh(&format!("{maker}; $MOCHI install --mode {mode}; $MOCHI status; $MOCHI clean"));
        assert!(!said.stderr.contains("warning") && !said.stdout.contains("edited"), "{}{}", said.stderr, said.stdout);
        assert!(!project.path(".venv").exists());
    }
}

#[test]
fn an_installers_notes_without_a_hash_are_no_edits() {
    needs!("python3");
    // This is how virtualenv seeds an environment.
    let seed = "cd .venv/lib/*/site-packages; for name in a b; do mkdir $name-1.dist-info; cd $name-1.dist-info
        printf '%s,,\\n' $name-1.dist-info/RECORD $name-1.dist-info/INSTALLER $name-1.virtualenv > RECORD
        touch -d '1 minute ago' RECORD; echo pip > INSTALLER; cd ..; touch $name-1.virtualenv; done";
    for mode in modes() {
        let sandbox = Sandbox::new();
        let index = Index::new(&sandbox);
        let project = index.project("app", &[Wheel::new("a@1")]);
        project.sh(&format!("python3 -m venv --without-pip .venv; {seed}"));
        let said = project.ok(&format!("install --mode {mode}")).stderr;
        assert!(said.contains("does not have: b\n") && !said.contains("warning"), "{said}");
        assert_eq!(project.distributions(), ["a-1"]);
        assert_eq!(project.python("import importlib.metadata as m; print(m.version('a'))"), "1");
    }
}

#[test]
#[ignore = "needs uv"]
fn edits_for_another_python_are_set_aside() {
    let other = kept::from_conda_forge(&["python=3.13"]).join("python3");
    for mode in modes() {
        let sandbox = Sandbox::new();
        let index = Index::new(&sandbox);
        let project = index.project("app", &[Wheel::new("a@1"), Wheel::new("b@1")]).with_uv().with("MOCHI_MODE", mode);
        project.sh("$MOCHI install; $MOCHI unplug a; .venv/bin/python -c 'import a, b'");
        project.write(&project.in_site_packages("a/__init__.py"), "ID = 'mine'");
        project.write(&project.in_site_packages("notes.py"), "ID = 'mine'");
        let said = project.ok(&format!("install --python {}", other.display())).stderr;
        assert_eq!(said.matches(".mochi-edited").count(), 2, "{mode}: {said}");
        assert_eq!(
            project.sh("grep -rl \"'mine'\" .venv/.mochi-edited | wc -l; ls .venv/lib").stdout,
            "2\npython3.13\n"
        );
        assert_eq!(project.python("import a; print(a.ID)"), "a@1");
    }
}
