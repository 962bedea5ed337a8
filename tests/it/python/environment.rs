//! Where a wheel's files go, and what the installer adds to them.

use super::*;

/// Wheels that between them use each part of the wheel specification.
pub fn varied_wheels() -> Vec<Wheel> {
    let data = Wheel::new("data@1.0")
        .file("DATA/scripts/rewritten", "#!python\nimport data; data.main()\n")
        .file("DATA/scripts/verbatim", "#!/bin/sh\necho verbatim\n")
        .file("DATA/purelib/pure.py", "")
        .file("DATA/platlib/plat.py", "")
        .file("DATA/headers/data.h", "header")
        .file("DATA/data/share/both/of_data", "data");
    vec![
        data,
        Wheel::new("command@1.0+local").with_command().file("DATA/data/share/both/of_command", "command"),
        Wheel::empty("space_one@1.0").file("space/deep/one/__init__.py", "N = 1"),
        Wheel::empty("space_two@1!2.0rc1").file("space/deep/two.py", "N = 2"),
        Wheel::empty("hook@1.0").file("hook.pth", "import sys; sys.is_hooked = True\n"),
    ]
}

/// Checks each installed file against the record that lists it.
const CHECK_RECORDS: &str = "import base64, hashlib, importlib.metadata as m
for file in (file for each in m.distributions() for file in each.files):
    content = file.read_binary()
    assert file.size in (None, len(content)), file
    assert not file.hash or file.hash.value == base64.urlsafe_b64encode(hashlib.sha256(content).digest()).decode()[:-1], file
print({each.read_text('INSTALLER') for each in m.distributions()}, sum(len(each.files) for each in m.distributions()))";

#[test]
fn wheels_are_installed_as_their_specification_says() {
    needs!("python3");
    for mode in modes() {
        let sandbox = Sandbox::new();
        let index = Index::new(&sandbox);
        let project = index.project("an app's folder", &varied_wheels());
        project.ok(&format!("install --mode {mode}"));
        let imports =
            "import sys, pure, plat, space.deep.one as a, space.deep.two as b; print(a.N, b.N, sys.is_hooked)";
        assert_eq!(project.python(imports), "1 2 True");
        let commands = project.sh(".venv/bin/rewritten; .venv/bin/verbatim; .venv/bin/command").stdout;
        assert_eq!(commands, "data@1.0\nverbatim\ncommand@1.0+local\n");
        assert_eq!(project.sh("cat .venv/share/both/* .venv/include/site/*/data/data.h").stdout, "commanddataheader");
        assert_eq!(project.python(CHECK_RECORDS), "{'mochi\\n'} 39");
        assert_eq!(project.ok("diff").stdout, "");
    }
}

#[test]
fn activate_and_run_both_enter_the_environment() {
    needs!("python3");
    for mode in modes() {
        let sandbox = Sandbox::new();
        let index = Index::new(&sandbox);
        let project = index.project("app", &[Wheel::new("a@1.0").with_command()]).with("MOCHI_MODE", mode);
        project.write("deep/show", "a; echo $VIRTUAL_ENV; python -c 'import sys; print(sys.prefix)'");
        let expected = "a@1.0\n[T]/app/.venv\n[T]/app/.venv\n";
        assert_eq!(project.inside("deep").ok("run -- sh show").stdout, expected);
        assert_eq!(project.sh(". .venv/bin/activate; sh deep/show").stdout, expected);
    }
}

#[test]
fn bytecode_is_compiled_on_request_where_that_costs_no_download() {
    needs!("python3");
    for mode in modes() {
        let sandbox = Sandbox::new();
        let index = Index::new(&sandbox);
        let wheel = large("a@1").file("a/template.py", "{% no Python %}");
        let project = index.project("app", &[wheel]).with("UV_COMPILE_BYTECODE", 1);
        let said = project.ok(&format!("install --mode {mode}")).stderr;
        assert_eq!(said.contains("compile-bytecode"), mode == "mount");
        assert_eq!(project.path(&project.in_site_packages("a/__pycache__")).exists(), mode == "eager");
        assert_eq!(project.json("status")["changes"], serde_json::json!([]));
    }
}

#[test]
fn a_folder_with_a_node_lock_and_a_python_lock_gets_both() {
    needs!("python3", "node");
    for mode in modes() {
        let sandbox = Sandbox::new();
        let index = Index::new(&sandbox);
        let project = index.project("app", &[large("a@1.0")]);
        project.npm_lock(
            serde_json::json!({ "node_modules/a": sandbox.npm_package("a@2.0.0", &[], serde_json::json!({})) }),
        );
        project.ok(&format!("install --mode {mode}"));
        assert_eq!(project.python("import a; print(a.ID)"), "a@1.0");
        assert_eq!(project.sh("node -p 'require(\"a\")'").stdout, "a@2.0.0\n");
        assert_eq!(project.json("status")["packages"], 2);

        // Someone with no Python can still work on the rest.
        let without = project.checkout("without").with("PATH", sandbox.folder("empty").root.display());
        assert_says!(without.ok("install --mode eager").stderr, "leaving out the Python project", "PATH has no Python");
        assert!(without.path("node_modules/a/index.js").exists() && !without.path(".venv").exists());
    }
}
