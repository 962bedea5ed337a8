//! What is chosen from a `pylock.toml`, and what is said of one that will not do.

use super::*;

fn marked(entry: String, marker: &str) -> String {
    format!("{entry}marker = \"{marker}\"\n")
}

#[test]
fn markers_extras_and_groups_choose_the_packages() {
    needs!("python3");
    let sandbox = Sandbox::new();
    let index = Index::new(&sandbox);
    let project = index.project("app", &[]);
    let packages = [
        ("base@1", "sys_platform == 'linux' and 'main' in dependency_groups"),
        ("base@2", "sys_platform == 'win32'"),
        ("old@1", "python_version < '3'"),
        ("cli@1", "'cli' in extras"),
        ("web@1", "'web' in extras"),
        ("dev@1", "'dev' in dependency_groups"),
        ("docs@1", "'docs' in dependency_groups"),
    ];
    let packages = String::from_iter(packages.map(|(id, marker)| marked(index.offer(&Wheel::new(id)), marker)));
    let parts = "extras = ['cli', 'web']\ndependency-groups = ['dev', 'docs']\ndefault-groups = ['main', 'dev']\n";
    project.pylock(&format!("{parts}{packages}"));
    for mode in modes() {
        for (flags, expected) in [
            ("", "base-1 dev-1"),
            ("--no-dev --extra cli", "base-1 cli-1"),
            ("--all-extras --no-extra cli --group docs", "base-1 dev-1 docs-1 web-1"),
            ("--only-group docs", "docs-1"),
            ("--all-groups --no-group dev", "base-1 docs-1"),
            ("--no-default-groups", ""),
        ] {
            project.ok(&format!("install --mode {mode} {flags}"));
            assert_eq!(project.distributions().join(" "), expected, "{flags}");
        }
    }
    assert_says!(
        project.outcome(&mut project.mochi("install --extra gui")).stderr,
        "`--extra gui` names nothing",
        "it has: cli, web"
    );
}

#[test]
fn the_wheel_that_fits_best_is_chosen() {
    needs!("python3");
    let sandbox = Sandbox::new();
    let index = Index::new(&sandbox);
    let project = index.project("app", &[]);
    let best = format!("py3-none-manylinux2014_{}", std::env::consts::ARCH);
    let offer = |tag: &str| {
        let wheel = Wheel::empty("a@1").tagged(tag).file("a.py", format!("print('{tag}')"));
        index.offer_file("a", &wheel.file_name(), &wheel.bytes())
    };
    let wheels = ["py3-none-win_amd64", "py3-none-any", &best, "cp27-cp27mu-linux_x86_64"].map(offer);
    project.pylock(&format!("[[packages]]\nname = 'a'\nwheels = [{}]", wheels.join(", ")));
    project.ok("install");
    assert_eq!(project.python("import a"), best);
}

#[test]
fn a_wheel_may_be_named_by_its_path() {
    needs!("python3");
    for mode in modes() {
        let sandbox = Sandbox::new();
        let index = Index::new(&sandbox);
        let project = index.project("app", &[large("a@1")]);
        project
            .sh("mv ../registry/files 'my wheels'; sed -i -E \"s#url = '.*/files/#path = 'my wheels/#\" pylock.toml");
        project.ok(&format!("install --offline --mode {mode}"));
        assert_eq!(project.python("import a; print(a.ID)"), "a@1");
    }
}

#[test]
fn a_lock_is_read_however_it_is_saved() {
    needs!("python3");
    let sandbox = Sandbox::new();
    let index = Index::new(&sandbox);
    let project = index.project("app", &[Wheel::new("a@1")]);
    let text = format!("\u{feff}{}", project.read("pylock.toml").replace('\n', "\r\n"));
    let utf16 = Vec::from_iter(text.encode_utf16().flat_map(u16::to_le_bytes));
    for (name, bytes) in [("marked", text.into_bytes()), ("utf16", utf16)] {
        let copy = project.checkout(name);
        copy.write("pylock.toml", bytes);
        copy.ok("install");
        assert_eq!(copy.distributions(), ["a-1"]);
    }
}

#[test]
fn a_lock_that_will_not_do_is_explained_and_changes_nothing() {
    needs!("python3");
    let sandbox = Sandbox::new();
    let index = Index::new(&sandbox);
    let project = index.project("app", &[Wheel::new("good@1")]);
    project.ok("install");
    let entry = index.offer(&Wheel::new("a@1"));
    let for_windows = index.offer(&Wheel::new("a@1").tagged("py3-none-win_amd64"));
    for (lock, code, cause) in [
        (format!("requires-python = '>=4'\n{entry}"), "PY_E007", "PATH has no Python"),
        (
            format!("{entry}requires-python = '<3'"),
            "PY_E007",
            "`a` requires Python <3, and the interpreter is CPython 3.",
        ),
        (format!("environments = [\"os_name == 'nt'\"]\n{entry}"), "PY_E003", "it is for os_name == 'nt'"),
        (for_windows, "PY_E003", "it has a-1-py3-none-win_amd64.whl"),
        (entry.repeat(2), "PY_E001", "`a` has two entries"),
        (format!("{entry}directory = {{ path = '.' }}"), "PY_E001", "several kinds of source"),
        (entry.replace("sha256 = '", "sha256 = 'z"), "PY_E001", "a damaged sha256"),
        (entry.replace("name = 'a'", "name = 'b'"), "PY_E001", "`b` has a wheel of `a`"),
        (entry.replace("name = 'a'", "name = '../a'"), "PY_E001", "pylock.toml:4:"),
        (format!("<<<<<<< HEAD\n{entry}"), "PY_E001", "conflict"),
        (entry.replace("files/", "moved/"), "BLOB_E", "`a` 1 is not at"),
        (entry.replace("size = ", "size = 1"), "BLOB_E001", "does not have its locked size"),
    ] {
        project.pylock(&lock);
        assert_says!(project.fails("install"), code, cause, "\nhint: ");
        assert_eq!(project.python("import good; print(good.ID)"), "good@1");
    }
    project.write("pylock.toml", "lock-version = '2.0'");
    assert_says!(project.fails("install"), "PY_E002", "has version 2.0, and mochi reads version 1");

    project.pylock("");
    let lockless = project.inside("lockless");
    lockless.write("pyproject.toml", "[project]\nname = 'app'");
    assert_says!(lockless.fails("install"), "PY_E004", "run `uv lock`");
    lockless.write("uv.lock", "version = 1");
    assert_says!(lockless.fails("install"), "PY_E002", "uv.lock needs uv");
}
