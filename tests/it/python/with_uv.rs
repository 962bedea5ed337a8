//! Projects that uv has locked, beside uv and pip themselves.

use super::environment::varied_wheels;
use super::*;

/// A build backend that needs nothing, and that notes each build in the file `$BUILDS`.
const BACKEND: &str = r#"import os, tomllib, zipfile
project = tomllib.load(open('pyproject.toml', 'rb'))['project']
name = project['name']

def build(folder, files):
    print(name, file=open(os.environ['BUILDS'], 'a'))
    info = f'{name}-1.0.dist-info'
    needs = ''.join(f'Requires-Dist: {each}\n' for each in project.get('dependencies', []))
    files[f'{info}/METADATA'] = f'Metadata-Version: 2.1\nName: {name}\nVersion: 1.0\n{needs}'
    files[f'{info}/WHEEL'] = 'Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n'
    files[f'{info}/RECORD'] = ''.join(f'{path},,\n' for path in [*files, f'{info}/RECORD'])
    with zipfile.ZipFile(f'{folder}/{name}-1.0-py3-none-any.whl', 'w') as wheel:
        for path, text in files.items(): wheel.writestr(path, text)
    return f'{name}-1.0-py3-none-any.whl'

def build_wheel(folder, config_settings=None, metadata_directory=None):
    return build(folder, {f'{name}.py': open(f'{name}.py').read()})

def build_editable(folder, config_settings=None, metadata_directory=None):
    return build(folder, {f'{name}.pth': os.getcwd()})
"#;

fn manifest(name: &str, rest: &str) -> String {
    format!("[project]\nname = '{name}'\nversion = '1.0'\nrequires-python = '>=3.11'\n{rest}\n")
}

/// Makes `folder` the source of a package that has to be built.
fn write_source(folder: &Project<'_>, name: &str, rest: &str) {
    let backend = "[build-system]\nrequires = []\nbuild-backend = 'backend'\nbackend-path = ['.']";
    folder.write("pyproject.toml", manifest(name, rest) + backend);
    folder.write("backend.py", BACKEND);
    folder.write(&format!("{name}.py"), format!("ID = '{name}'"));
}

fn unlocked<'a>(index: &Index<'a>, rest: &str) -> Project<'a> {
    let project = index.sandbox.folder("app").with_uv().with("UV_DEFAULT_INDEX", format!("{}simple", index.link.url));
    project.write("pyproject.toml", manifest("app", rest));
    project.with("BUILDS", index.sandbox.root.join("builds").display())
}

/// Has uv write the lock, and forgets what that has taken.
fn lock(index: &Index<'_>, project: &Project<'_>) {
    project.sh("uv lock; uv cache clean; rm -f $BUILDS");
    index.link.reset();
}

fn locked<'a>(index: &Index<'a>, wheels: &[Wheel]) -> Project<'a> {
    index.offer_all(wheels);
    let project =
        unlocked(index, &format!("dependencies = {:?}", Vec::from_iter(wheels.iter().map(|wheel| &wheel.name))));
    lock(index, &project);
    project
}

#[test]
#[ignore = "needs uv"]
fn each_part_of_a_wheel_is_where_uv_puts_it() {
    for mode in modes() {
        let sandbox = Sandbox::new();
        let index = Index::new(&sandbox);
        let project = locked(&index, &varied_wheels());
        project.ok(&format!("install --mode {mode}"));
        assert_says!(project.ok("doctor --compare").stderr, "no difference");
        project.write(&project.in_site_packages("stray.py"), "");
        assert_says!(project.outcome(&mut project.mochi("doctor --compare")).stdout, "stray.py: only mochi has it");
    }
}

#[test]
#[ignore = "needs uv"]
fn uv_and_pip_take_the_mount_as_installed_and_can_change_it() {
    needs!("fuse");
    let sandbox = Sandbox::new();
    let index = Index::new(&sandbox);
    let project = locked(&index, &[large("a@1").with_command(), large("b@1"), large("c@1")]);
    project.ok("install");
    let said = project.sh("uv sync --locked; uv run python -c pass; uv pip check; pip --python .venv list --no-index");
    assert_says!(said.stderr, "Checked 3 packages");
    assert_says!(said.stdout, "\nb ");
    assert!(index.fetched().is_empty());
    assert_eq!(project.sh("uv run a").stdout, "a@1\n");

    index.offer_all(&[large("added@1").with_command(), large("by_pip@1"), large("b@2")]);
    project.sh("uv add added; uv remove c");
    project.sh("pip --python .venv install --no-index -f ../registry/files by_pip b==2");
    assert_eq!(project.distributions(), ["a-1", "added-1", "b-2", "by_pip-1"]);
    assert_eq!(project.python("import added, b, by_pip; print(b.ID)"), "b@2");
    assert_eq!(project.ok("diff").stdout, "");

    assert_says!(project.ok("install").stderr, "uninstalled what the lock does not have: by-pip");
    assert_eq!(project.distributions(), ["a-1", "added-1", "b-1"]);
    assert_eq!(project.sh("uv run added; uv run python -c 'import b; b.main()'").stdout, "added@1\nb@1\n");

    assert_says!(project.ok("doctor --compare").stderr, "no difference");
}

#[test]
#[ignore = "needs uv"]
fn an_environment_of_uvs_is_taken_over_with_its_edits() {
    for mode in modes() {
        let sandbox = Sandbox::new();
        let index = Index::new(&sandbox);
        let project = locked(&index, &[varied_wheels(), vec![Wheel::new("a@1")]].concat()).with("UV_LINK_MODE", "copy");
        project.sh("uv run command; echo x > .venv/notes");
        project.write(&project.in_site_packages("a/__init__.py"), "ID = 'mine'");
        let said = project.ok(&format!("install --mode {mode}")).stderr;
        // An eager install has the store's files, and so sets an edited package aside.
        assert_eq!(said.matches(".mochi-edited").count(), usize::from(mode == "eager"), "{said}");
        let folder = if mode == "eager" { ".venv/.mochi-edited/*" } else { ".venv/lib/*/site-packages/a" };
        assert_eq!(project.sh(&format!("cat {folder}/__init__.py")).stdout, "ID = 'mine'");
        assert_eq!(project.read(".venv/notes"), "x\n");
        project.sh("rm .venv/notes; $MOCHI reset");
        assert_says!(project.ok("doctor --compare").stderr, "no difference");
    }
}

#[test]
#[ignore = "needs uv"]
fn the_flags_choose_what_they_do_for_uv_in_a_workspace() {
    let sandbox = Sandbox::new();
    let index = Index::new(&sandbox);
    index.offer_all(&["base@1", "cli@1", "dev@1", "docs@1", "of_member@1", "windows@1"].map(Wheel::new));
    let project = unlocked(&index, "");
    let parts = "dependencies = ['base', \"windows; os_name == 'nt'\"]\noptional-dependencies.cli = ['cli']
                 [dependency-groups]\ndev = ['dev']\ndocs = ['docs']\n[tool.uv.workspace]\nmembers = ['members/*']";
    write_source(&project, "app", parts);
    write_source(&project.inside("members/one"), "one", "dependencies = ['of-member']");
    lock(&index, &project);
    let theirs = project.checkout("theirs");
    for (folder, flags) in [
        ("", ""),
        ("", "--no-dev --extra cli"),
        ("", "--all-packages --all-groups"),
        ("", "--only-group docs"),
        ("", "--package one"),
        ("", "--all-packages --no-install-project --no-editable"),
        ("", "--all-packages --all-extras --no-install-workspace"),
        ("members/one", ""),
        ("", ""),
    ] {
        theirs.inside(folder).sh(&format!("uv sync --locked {flags}"));
        for mode in modes() {
            project.inside(folder).ok(&format!("install --mode {mode} {flags}"));
            assert_eq!(project.distributions(), theirs.distributions(), "{mode} {folder} {flags}");
            project.inside(folder).sh(&format!("uv sync --check {flags}"));
        }
    }
    assert_says!(project.fails("install --group none"), "`none` is not defined");
}

/// A project that is a package itself, and needs an sdist, a repository, a folder and a wheel.
fn with_each_source<'a>(index: &Index<'a>) -> Project<'a> {
    let project = unlocked(index, "");
    for name in ["sdist", "git", "folder"] {
        write_source(&project.inside(&format!("../from_{name}")), &format!("from_{name}"), "");
    }
    project.inside("../from_git").sh(COMMIT);
    project.sh("tar czf ../sdist.tgz -C .. from_sdist");
    index.offer_file("from-sdist", "from_sdist-1.0.tar.gz", &std::fs::read(project.path("../sdist.tgz")).unwrap());
    index.offer(&large("a@1"));
    let top = index.sandbox.root.display();
    let needs = format!("dependencies = ['a', 'from-sdist', 'from-git @ git+file://{top}/from_git', 'from-folder']");
    write_source(&project, "app", &format!("{needs}\n[tool.uv.sources]\nfrom-folder.path = '../from_folder'"));
    lock(index, &project);
    project
}

#[test]
#[ignore = "needs uv"]
fn what_is_no_wheel_is_built_once_and_not_under_ignore_scripts() {
    for (mode, builder) in modes().into_iter().flat_map(|mode| [(mode, "uv.lock"), (mode, "uv pip"), (mode, "pip")]) {
        let sandbox = Sandbox::new();
        let index = Index::new(&sandbox);
        let mut project = with_each_source(&index).with("MOCHI_MODE", mode);
        if builder != "uv.lock" {
            project.sh("uv export -qo pylock.toml; rm uv.lock");
        }
        if builder == "pip" {
            project = project.with_pip();
        }
        let said = project.ok("install --ignore-scripts").stderr;
        assert_says!(said, "has left out app, from-folder, from-git, from-sdist");
        assert!(!sandbox.root.join("builds").exists());

        project.ok("install");
        project.python("import from_folder, from_git, from_sdist");
        project.write("app.py", "ID = 'changed'");
        assert_eq!(project.sh("cd /; $OLDPWD/.venv/bin/python -c 'import app; print(app.ID)'").stdout, "changed\n");
        assert_eq!(index.fetched().len(), usize::from(mode == "eager"), "{builder}");

        project.sh("rm $BUILDS; $MOCHI run -- true; test ! -e $BUILDS");
        assert_eq!(project.ok("diff").stdout, "");
    }
}

#[test]
#[ignore = "needs uv"]
fn checking_a_lock_runs_no_backend_under_ignore_scripts() {
    let sandbox = Sandbox::new();
    let index = Index::new(&sandbox);
    let project = locked(&index, &[Wheel::new("a@1")]);
    index.offer(&Wheel::new("b@1"));
    write_source(&project, "app", "dependencies = ['a', 'b']");
    assert_says!(project.fails("install --ignore-scripts"), "PY_E005");

    // uv leaves it to the backend to make sense of a manifest that has no version.
    project.sh("sed -i /^version/d pyproject.toml; echo \"open('mark', 'w')\" > backend.py");
    project.sh("sed -i \"s/^name.*/&\\ndynamic = ['version']/\" pyproject.toml");
    assert_says!(project.ok("install --ignore-scripts").stderr, "taking uv.lock as it is");
    assert!(!project.path("mark").exists());
    project.fails("install");
    assert!(project.path("mark").exists());
}

#[test]
#[ignore = "needs uv"]
fn a_standard_lock_with_a_folder_and_pip_compares_equal() {
    for mode in modes() {
        let sandbox = Sandbox::new();
        let index = Index::new(&sandbox);
        let pip =
            Wheel::new("pip@1").file("INFO/entry_points.txt", "[console_scripts]\npip = pip:main\npip3 = pip:main\n");
        let project = index.project("app", &[]).with_uv().with("BUILDS", "/dev/null");
        write_source(&project.inside("lib"), "lib", "");
        project
            .pylock(&(index.offer(&pip) + "[[packages]]\nname = 'lib'\ndirectory = { path = 'lib', editable = true }"));
        project.ok(&format!("install --mode {mode}"));
        assert_eq!(project.sh(".venv/bin/pip3.11").stdout, "pip@1\n");
        assert_eq!(project.json("status")["changes"], serde_json::json!([]));
        assert_says!(project.ok("doctor --compare").stderr, "no difference");
    }
}

#[test]
#[ignore = "needs uv"]
fn a_stale_lock_and_a_missing_python_are_explained() {
    let sandbox = Sandbox::new();
    let index = Index::new(&sandbox);
    let project = locked(&index, &[Wheel::new("a@1")]);
    assert_says!(project.fails("install --python 3.99"), "PY_E007", "3.99");
    project.ok("install");
    project.ok("doctor");
    index.offer(&Wheel::new("b@1"));
    project.write("pyproject.toml", manifest("app", "dependencies = ['a', 'b']"));
    assert_says!(project.fails("install"), "PY_E005", "run `uv lock`");
    assert_says!(project.fails("pkg add b"), "uv add");
    assert_eq!(project.distributions(), ["a-1"]);
}

#[test]
#[ignore = "needs uv"]
fn what_cannot_be_served_is_handed_over() {
    let sandbox = Sandbox::new();
    let index = Index::new(&sandbox);
    let project = locked(&index, &[Wheel::new("a@1").with_command()]);
    let elsewhere = project.checkout("elsewhere").with("UV_PROJECT_ENVIRONMENT", "other");
    assert_says!(elsewhere.ok("install").stderr, "uv", "UV_PROJECT_ENVIRONMENT");
    assert_eq!(elsewhere.ok("run -- a").stdout, "a@1\n");
    assert!(!elsewhere.path(".venv").exists());

    for (release, installer) in [("0.5.31", "uv"), ("0.7.22", "mochi"), ("0.9.30", "mochi")] {
        let copy = project.checkout(release).home(&format!("home-{release}")).with_uv_of(release);
        copy.sh("rm uv.lock; uv lock; $MOCHI install");
        assert_eq!(copy.read(&copy.in_site_packages("a-1.dist-info/INSTALLER")).trim(), installer);
        let said = copy.sh("uv run a");
        assert_eq!((&*said.stdout, said.stderr.contains("nstalled")), ("a@1\n", false));
    }
}

#[test]
#[ignore = "needs uv"]
fn git_keeps_the_environment_of_a_uv_lock_right_and_builds_nothing() {
    let sandbox = Sandbox::new();
    let index = Index::new(&sandbox);
    let project = locked(&index, &[Wheel::new("a@1")]);
    project.sh(&format!("{COMMIT}; git tag v1"));
    index.offer(&Wheel::new("a@2"));
    write_source(&project, "app", "dependencies = ['a>1']");
    project.sh("sed -i \"s/version = '1.0'/dynamic = ['version']/\" pyproject.toml");
    lock(&index, &project);
    project.sh(&format!("{COMMIT}; git tag v2; git checkout -q v1; $MOCHI install; $MOCHI follow"));
    assert_says!(project.sh("git checkout -q v2").stderr, "has not built app");
    assert_eq!(project.distributions(), ["a-2"]);
    assert!(!sandbox.root.join("builds").exists());
    assert_says!(project.sh("git checkout -q v1").stderr, "followed uv.lock");
    assert_eq!(project.distributions(), ["a-1"]);
}
