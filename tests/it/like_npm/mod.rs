//! Runs `npm ci` and `mochi install` on the same input, and compares how they end and what they leave.

mod locks;
mod seeded;
mod servers;

use std::collections::BTreeSet;

use crate::support::*;

/// In a script, `edit FILE CODE` changes the JSON `it`, and `lock CODE` the lock's `packages` as `p`.
pub const TOOLS: &str = r#"
edit() { node -e "const it = JSON.parse(fs.readFileSync('$1')), p = it.packages; $2; fs.writeFileSync('$1', JSON.stringify(it, null, 2))"; }
manifest() { edit package.json "$1"; }
lock() { edit package-lock.json "$1"; }
rc() { printf '%s\n' "$@" >> .npmrc; }
"#;

/// Every installed file with its hash and whether it can be run, and every link with its target.
fn tree(project: &Project<'_>) -> BTreeSet<String> {
    let find = "find . -name '.mochi*' -prune -o -path '*/node_modules/*' ! -name .package-lock.json \
                \\( -type l -printf '%p -> %l\\n' -o -type f -exec cksum {} + \\( -perm -u+x -printf '%p runs\\n' -o -true \\) \\)";
    project.sh(find).stdout.lines().map(str::to_owned).collect()
}

/// Returns the tree or mochi's error, if npm and every mode agree, and otherwise how they differ.
/// `around` starts each tool's shell, and `after` is told when each has finished.
fn compare(
    project: &Project<'_>,
    around: &str,
    flags: &str,
    after: &mut dyn FnMut(),
) -> Result<Result<BTreeSet<String>, String>, String> {
    let mut run = |name: &str, command: &str| {
        let folder = format!("{}-{name}", project.root.file_name().unwrap().display());
        project.sh(&format!("cp -a . ../{folder}"));
        let copy = project.inside(&format!("../{folder}")).home(&format!("{folder}-store"));
        let copy = copy.with("npm_config_cache", format!("{}-cache", project.root.display()));
        let outcome = copy.outcome(copy.command("sh").args(["-ec", &format!("{around}\n{command}")]));
        let tree = (outcome.code == Some(0)).then(|| tree(&copy));
        copy.outcome(&mut copy.mochi("unmount"));
        after();
        (tree, outcome.stderr)
    };
    let (theirs, npm_says) = run("npm", &format!("npm ci --fetch-retries 1 --fetch-retry-mintimeout 1 {flags}"));
    let mut said = String::new();
    // A lazy install meets a bad server only when it reads, which is tried for those that npm accepts.
    for mode in modes().into_iter().filter(|mode| *mode == "eager" || theirs.is_some()) {
        let (ours, stderr) = run(mode, &format!("$MOCHI install --mode {mode} {flags}"));
        if ours != theirs {
            let both = ours.as_ref().zip(theirs.as_ref());
            let only = both.map(|(a, b)| (Vec::from_iter(a.difference(b)), Vec::from_iter(b.difference(a))));
            let ends = (ours.is_some(), theirs.is_some());
            return Err(format!("({mode}, npm) succeed: {ends:?}, only in each: {only:?}\n{stderr}{npm_says}"));
        }
        said = stderr;
    }
    Ok(theirs.ok_or(said))
}

/// The top folders of a tree's packages, as `a a/b m/c` for `a`, the `b` inside it and a member's `c`.
fn packages(tree: &BTreeSet<String>) -> String {
    let folders = tree.iter().filter_map(|line| match line.split_once(" -> ") {
        Some((link, _)) => Some(link.strip_prefix("./")?).filter(|link| !link.contains("/.bin/")),
        None => line.split_once(" ./")?.1.strip_suffix("/package.json"),
    });
    Vec::from_iter(BTreeSet::from_iter(folders.map(|folder| folder.replace("node_modules/", "")))).join(" ")
}
