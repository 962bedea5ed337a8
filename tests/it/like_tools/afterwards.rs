//! The tool's own commands after `mochi install`, with no terminal.

use super::*;

fn works_afterwards(tool: Tool, folder: &str, prepare: &str) -> Result<(), String> {
    let bench = Bench::new();
    let manifest = json!({
        "workspaces": ["w/*"],
        "scripts": { "go": "cli" },
        "dependencies": { "cli": "1", "plain": "1", "unused": "1" },
    });
    let project = bench.project(tool, folder, manifest);
    project.write(
        "w/m/package.json",
        json!({ "name": "m", "version": "1.0.0", "dependencies": { "@s/scoped": "1" } }).to_string(),
    );
    project.sh(prepare);
    tool.write_lock(&project);
    let project = bench.twin(tool, &project, "ours");
    let name = tool.command;
    let exec = if tool == BUN { "bun x cli" } else { &format!("{name} exec cli") };
    let flag = match name {
        "pnpm" => "-w",
        _ if tool == YARN_1 => "-W",
        _ => "",
    };
    let step = |script: &str| match attempt(&project, script) {
        Outcome { code: Some(0), stdout, .. } => Ok(stdout),
        Outcome { stdout, stderr, .. } => {
            Err(format!("{} ({folder}): {script}\n{stdout:.900}{stderr:.900}", tool.name))
        }
    };
    step("$MOCHI install --mode mount")?;
    bench.link.reset();
    let said = step(&format!("{name} run go; {exec}; $MOCHI run go"))?;
    if said.matches("ran").count() != 3 || bench.link.count("unused") > 0 || project.json("status")["mode"] != "mount" {
        return Err(format!("{} ({folder}) is no longer lazy: {said}", tool.name));
    }
    for change in [format!("add {flag} extra@1"), format!("remove {flag} extra"), "install".into()] {
        let has_extra = change.starts_with("add");
        let check = format!(
            "node -e \"require('plain'); if ({has_extra}) require('extra')\"; (cd w/m; node -e \"require('@s/scoped')\")"
        );
        step(&format!("{name} {change}; {check}; $MOCHI install --mode mount; {check}"))?;
    }
    Ok(())
}

#[test]
#[ignore = "needs node and npm's registry; run with --include-ignored"]
fn each_tools_own_commands_work_after_mochis_install() {
    needs!("fuse", "node", "npm", "micromamba");
    check_all(&ALL, |_, &tool| works_afterwards(tool, "plain", ""));
}

#[test]
#[ignore = "needs node and npm's registry; run with --include-ignored"]
fn slow_pnpm_takes_the_install_for_its_own_whatever_its_settings() {
    needs!("fuse", "node", "npm", "micromamba");
    let settings = format!(
        "cat >> pnpm-workspace.yaml <<END
dedupePeers: true
storeDir: ../store
trustPolicy: off
catalog: {{ plain: '1' }}
overrides: {{ extra: 1.0.0 }}
patchedDependencies: {{ plain@1.0.0: patches/plain.patch }}
END
        echo @s:registry=$(sed s/.*=// ../user/.npmrc) > .npmrc; echo 'module.exports = {{}}' > .pnpmfile.cjs; mkdir patches
        printf '%s\\n' {} > patches/plain.patch",
        "'diff --git a/new b/new' 'new file mode 100644' '--- /dev/null' '+++ b/new' '@@ -0,0 +1 @@' '+new'"
    );
    check_all(&[PNPM_10, PNPM_11_13, PNPM_11, PNPM], |_, &tool| works_afterwards(tool, "set", &settings));
}
