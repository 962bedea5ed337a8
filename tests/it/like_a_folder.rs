//! Commands that delete, move, copy, prune or list, each run on a mount and on a plain folder.
//! Their exit status, their output and what they leave must agree.

use std::collections::BTreeMap;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use serde_json::json;

use crate::support::npm::{offer, with_npm};
use crate::support::*;

const GIT: &str = "git -c user.name=test -c user.email=test@example.com";

/// Edits, caches, a hand-made package, links and nested repositories.
const PLANT: &str = "cd node_modules; echo edit >> edited/index.js; echo note > edited/lib/notes.txt
    mkdir -p .cache/x/a/b/c/d .cache/empty .cache/pages shim; echo data | tee .cache/x/keep.db .cache/x/a/b/c/d/e shim/index.js
    cp -a ../../repository .cache/pages/repo; cp -a ../../repository @s/fork; ln -s plain linked; ln -s gone dangling";

const RM: &[&str] = &[
    "rm -rf node_modules",
    "rm -r node_modules/",
    "cd ..; rm -rf $OLDPWD",
    "rm -rf node_modules/*",
    "rm -rf node_modules/*/",
    "rm -rf node_modules/* node_modules/.[!.]*",
    "rm -rf node_modules/plain",
    "rm -rf node_modules/edited node_modules/@s",
    "rm -rf node_modules/.cache",
    "rm -rf node_modules/outer/node_modules",
    "rm -rf node_modules/plain/lib",
    "rm -rf node_modules/linked",
    "rm -rf node_modules/linked/",
    "rm -rf node_modules/plain/.",
    "rm -d node_modules/plain",
    "rm -df node_modules/.cache",
    "rm node_modules/plain",
    "rm -f node_modules/*/*.md",
    "cd node_modules/plain; rm -rf *",
    "yes n | rm -ri node_modules 2> /dev/null",
    "(echo y; yes n) | rm -ri node_modules/plain",
    "rm -i -rf node_modules/plain",
    "rm node_modules/.package-lock.json node_modules/plain/index.js; ls -R node_modules",
    "rmdir node_modules/plain",
    "mv node_modules/plain node_modules/.plain-12345678; rmdir node_modules/.plain-12345678",
    "mkdir bin; printf '#!/bin/sh\\nfind $2 -name \"*.md\" -delete' > bin/rm; chmod +x bin/rm; bin/rm -rf node_modules",
];

const FIND: &[&str] = &[
    "find node_modules -delete",
    "find node_modules -mindepth 1 -delete",
    "find node_modules/plain -mindepth 1 -delete",
    "find node_modules -mindepth 2 -delete",
    "find . -depth -mindepth 1 -delete",
    "find node_modules -mindepth 1 ! -name keep.db -delete",
    "find node_modules -type f -delete",
    "find node_modules -type f ! -name '*.md' -delete",
    "find node_modules -name '*.md' -delete",
    "find node_modules -name '.*' -type f -delete",
    "find node_modules -type d -empty -delete",
    "find node_modules -name .package-lock.json -delete -o -name index.js -delete",
    "find node_modules -type d -name lib -prune -exec rm -r {} +",
    "find . -name node_modules -prune -exec rm -rf {} +",
    "find node_modules -xtype l -delete",
    "find node_modules -type f -name '*.js' -print0 | xargs -0 rm",
    "find node_modules | sort",
    "ls -AR node_modules",
    "du -a node_modules | cut -f2 | sort",
    "test -f node_modules/.package-lock.json; echo node_modules/*/binding.gyp node_modules/*/node_modules",
    "grep -rl deep node_modules | sort",
];

const GITS: &[&str] = &[
    "git clean -fdx",
    "git clean -ffdx",
    "git clean -fdX",
    "git clean -fd",
    "git clean -fx",
    "git clean -fdxn",
    "git clean -fdx -e '*.md'",
    "git clean -fdx -e keep.db -e lib",
    "git clean -fdx -e /node_modules/plain",
    "git clean -fdX -e '!node_modules'",
    "git clean -fdx node_modules",
    "git clean -fdx node_modules/plain",
    "git clean -fdx -- '*.md'",
    "git clean -fdx -- . ':!node_modules/plain/lib'",
    "echo '*.md' > .gitignore; git clean -fdX",
    "echo '*.md' > .gitignore; git clean -fd",
    "printf 'node_modules/*/*\\n!*.md' > .gitignore; git clean -fdX",
    "git add -f node_modules/plain/index.js; git clean -fdx",
    "git update-index --add --cacheinfo 100644,$(git hash-object -w .gitignore),node_modules/plain/README.md; git clean -fdx",
    "git add -f node_modules/plain node_modules/outer; git rm -rfq node_modules/outer; git ls-files",
    "git status --porcelain --ignored -uall node_modules",
    "git config alias.nuke 'clean -fdx'; git nuke",
];

const ARCHIVERS: &[&str] = &[
    "tar -cf ../all.tar --remove-files node_modules; mkdir out; tar -xf ../all.tar -C out",
    "tar -cf ../all.tar --remove-files --exclude '*.md' node_modules/plain",
    "tar -cf - node_modules | tar -tf - | sort",
    "tar -cf ../all.tar node_modules/plain; rm -r node_modules/plain; tar -xf ../all.tar",
    "rsync -a node_modules/ out",
    "rsync -a --remove-source-files node_modules/ out",
    "mkdir empty; rsync -a --delete empty/ node_modules",
    "mkdir empty; rsync -a --delete --exclude keep.db --exclude '*.md' empty/ node_modules",
    "cp -r node_modules out",
    "cp -aL node_modules/linked out",
    "mv node_modules/plain out",
    "mkdir out; mv node_modules/* out",
    "mv node_modules/outer node_modules/.cache/moved",
    "mv -T node_modules/shim node_modules/plain",
];

const PYTHON: &[&str] = &[
    "shutil.rmtree('node_modules')",
    "shutil.rmtree('node_modules/outer')",
    "shutil.move('node_modules/edited', 'out')",
    "shutil.copytree('node_modules', 'out', symlinks=True)",
    "[os.remove(f'{top}/{name}') for top, _, names in os.walk('node_modules') for name in names if name != 'keep.db']",
    "[path.unlink() for path in list(pathlib.Path('node_modules').rglob('index.js'))]",
    "os.removedirs('node_modules/.cache/empty')",
];

const NODE: &[&str] = &[
    "fs.rmSync('node_modules/outer', { recursive: true })",
    "for (const name of fs.readdirSync('node_modules')) fs.promises.rm(`node_modules/${name}`, { recursive: true })",
    "for (const name of fs.readdirSync('node_modules')) fs.promises.rmdir(`node_modules/${name}`).catch(() => {})",
    "for (const name of fs.readdirSync('node_modules', { recursive: true })) if (name.endsWith('.md')) fs.rmSync(`node_modules/${name}`, { force: true })",
    "fs.cpSync('node_modules/outer', 'out', { recursive: true })",
    "console.log(fs.readdirSync('node_modules/plain', { recursive: true }).sort())",
];

const NPM: &[&str] = &["ci", "prune", "uninstall outer", "uninstall edited", "dedupe", "install --omit dev", "rebuild"];

/// A project that npm has locked, and a repository beside it with a commit that is nowhere else.
fn template<'a>(sandbox: &'a Sandbox, link: &Link) -> Project<'a> {
    let files = [("README.md", "read"), ("lib/a/b/c/d/e", "deep"), ("lib/guide.md", "guide")];
    for id in ["plain@1.0.0", "edited@1.0.0", "@s/a@1.0.0", "inner@1.0.0", "inner@2.0.0", "dev@1.0.0"] {
        offer(sandbox, link, id, &files, json!({}));
    }
    offer(sandbox, link, "outer@1.0.0", &files, json!({ "dependencies": { "inner": "2" }, "bin": "index.js" }));
    let project = with_npm(sandbox, link, "template").with("npm_config_fund", false).with("LC_ALL", "C");
    let needs = json!({ "plain": "1", "edited": "1", "@s/a": "1", "inner": "1", "outer": "1" });
    project.write(
        "package.json",
        json!({ "name": "app", "dependencies": needs, "devDependencies": { "dev": "1" } }).to_string(),
    );
    project.write(".gitignore", "node_modules");
    project.sh("npm install --package-lock-only; git init -q --template=; git add .");
    project.sh(&format!(
        "mkdir ../repository; cd ../repository; git init -q --template=; {GIT} commit -qm work --allow-empty"
    ));
    project
}

/// Each path below `top` with its mode and its contents, with no link followed.
fn end_state(top: &Path) -> BTreeMap<String, String> {
    let mut state = BTreeMap::new();
    let mut folders = Vec::from_iter(top.exists().then(|| top.to_owned()));
    while let Some(folder) = folders.pop() {
        for entry in fs_err::read_dir(folder).unwrap().map(Result::unwrap) {
            let path = entry.path().strip_prefix(top).unwrap().to_str().unwrap().to_owned();
            let metadata = entry.metadata().unwrap();
            let contents = match path.as_str() {
                ".mochi" | ".git" => continue,
                // npm writes it in the order in which its reads end.
                "node_modules/.package-lock.json" => String::new(),
                _ if metadata.is_symlink() => fs_err::read_link(entry.path()).unwrap().display().to_string(),
                _ if metadata.is_file() => String::from_utf8_lossy(&fs_err::read(entry.path()).unwrap()).into(),
                _ => {
                    folders.push(entry.path());
                    String::new()
                }
            };
            state.insert(path, format!("{:o} {contents}", metadata.permissions().mode()));
        }
    }
    state
}

/// Each command meets a mount that has fetched only what was edited. With `also_warm`, it then meets
/// one whose every listing the kernel has.
fn assert_alike(commands: impl IntoIterator<Item = impl AsRef<str>>, also_warm: bool) {
    let sandbox = Sandbox::new();
    let link = Link::new(sandbox.registry());
    let template = template(&sandbox, &link);
    for (number, command) in commands.into_iter().enumerate() {
        let run = |name: &str, flags: &str, warm_up: &str| {
            let project = template.inside(&format!("../{name}{number}")).home(&format!("home-{name}{number}"));
            template.sh(&format!("cp -a . ../{name}{number}"));
            project.sh(&format!("$MOCHI install {flags}; {PLANT}; {warm_up}"));
            let outcome = project.outcome(project.command("sh").args(["-ec", command.as_ref()]));
            let state = end_state(&sandbox.root.join(format!("{name}{number}")));
            if project.path(".mochi").exists() {
                project.ok("unmount");
            }
            // The order of a listing is each filesystem's own, and `.mochi` is no part of the comparison.
            let mut lines =
                Vec::from_iter(outcome.stdout.lines().filter(|it| !it.contains(".mochi/")).map(String::from));
            lines.sort();
            (outcome.code, lines, state, outcome.stderr)
        };
        let plain = run("plain", "--mode eager --link-mode copy", "");
        for (name, warm_up) in [("cold", ""), ("warm", "find . -type f")].into_iter().take(1 + usize::from(also_warm)) {
            let (code, lines, state, stderr) = run(name, "--mode mount", warm_up);
            let paths = state.keys().chain(plain.2.keys());
            let differences = Vec::from_iter(paths.filter(|path| state.get(*path) != plain.2.get(*path)));
            assert_eq!(
                (code, &lines, differences),
                (plain.0, &plain.1, Vec::new()),
                "{name}: {}\n{stderr}",
                command.as_ref()
            );
        }
    }
}

#[test]
fn rm() {
    needs!("fuse", "git", "npm");
    assert_alike(RM, true);
}

#[test]
fn find_and_other_listers() {
    needs!("fuse", "git", "npm");
    assert_alike(FIND, false);
}

#[test]
fn git() {
    needs!("fuse", "git", "npm");
    assert_alike(GITS, true);
}

#[test]
fn archivers_and_movers() {
    needs!("fuse", "git", "npm", "rsync");
    assert_alike(ARCHIVERS, false);
}

#[test]
fn python_and_node() {
    needs!("fuse", "git", "npm", "python3");
    let python = PYTHON.iter().map(|line| format!("python3 <<'END'\nimport os, pathlib, shutil\n{line}\nEND"));
    let node = NODE.iter().map(|line| format!("node <<'END'\nconst fs = require('fs')\n{line}\nEND"));
    assert_alike(python.chain(node), false);
}

#[test]
fn npm() {
    needs!("fuse", "git", "npm");
    assert_alike(NPM.iter().map(|words| format!("npm {words} > /dev/null")), false);
}
