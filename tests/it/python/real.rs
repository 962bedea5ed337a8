//! Real projects, locked by uv against its index.

use super::*;
use crate::support::python::RealProject;

fn assert_is_like_uvs(real: &RealProject, command: &str) {
    let link = Link::new(&real.mirror);
    let sandbox = Sandbox::new();
    let first = real.checkout(&sandbox, "app", &link);
    for mode in modes() {
        let project = first.checkout(mode);
        project.ok(&format!("install --mode {mode}"));
        project.sh(command);
        assert_says!(project.ok("doctor --compare").stderr, "no difference");
    }
}

#[test]
#[ignore = "needs uv and its index"]
fn pyapp_is_as_uv_installs_it() {
    assert_is_like_uvs(&RealProject::new("pyapp"), "uv sync --check");
}

#[test]
#[ignore = "needs uv and its index, and 25 GB of disk"]
fn slow_torch_is_as_uv_installs_it() {
    assert_is_like_uvs(
        &RealProject::new("torchapp"),
        "uv run pytest -q; uv run python -c 'import torch; torch.ones(2).sum()'",
    );
}

/// Starts a kernel, and has it compute something.
const ASK_A_KERNEL: &str = "from jupyter_client.manager import start_new_kernel
manager, client = start_new_kernel()
try: client.execute_interactive('print(6 * 7)', timeout=60)
finally: client.stop_channels(); manager.shutdown_kernel(now=True)";

#[test]
#[ignore = "needs uv and its index"]
fn pyapps_commands_run_from_an_empty_store() {
    needs!("fuse");
    let real = RealProject::new("pyapp");
    let link = Link::new(&real.mirror);
    let sandbox = Sandbox::new();
    let project = real.checkout(&sandbox, "app", &link).with("KERNEL", ASK_A_KERNEL);
    project.ok("install");
    // Each has the most megabytes that may have been sent by its end.
    for (command, printed, most) in [
        ("python -c 'print(1)'", "1", 8),
        ("pytest -q", "1 passed", 25),
        ("python cmds/serve.py", r#"{"answer":42}"#, 30),
        ("ruff check", "All checks passed", 45),
        ("python cmds/s3.py", "s3", 65),
        ("mypy src", "Success", 130),
        ("python -c \"$KERNEL\"", "42", 150),
        ("python cmds/frame.py", "a    4", 240),
        ("python cmds/fit.py", "0.97", 290),
    ] {
        assert_says!(project.sh(&format!("uv run {command}")).stdout, printed);
        assert!(link.bytes() <= most * 1_000_000, "{command}: {} bytes", link.bytes());
    }
    assert_eq!(project.ok("diff").stdout, "");
}

#[test]
#[ignore = "needs uv and its index, and npm's registry"]
fn type_checkers_find_the_types() {
    let real = RealProject::new("pyapp");
    let link = Link::new(&real.mirror);
    let sandbox = Sandbox::new();
    let project = real.checkout(&sandbox, "app", &link);
    project.write("typed.py", "import starlette.responses\nreveal_type(starlette.responses.Response().status_code)\n");
    let pyright = npm::tool("pyright", "1.1.407").join("pyright");
    assert_says!(project.ok(&format!("run -- {} typed.py", pyright.display())).stdout, "is \"int\"", "0 errors");
    assert_says!(project.ok("run -- mypy typed.py").stdout, "int\"", "Success");
    assert_eq!(
        link.count("pyarrow"),
        link.log().iter().filter(|it| it.path.contains("pyarrow") && it.range.is_some()).count()
    );
}
