//! `mochi follow`, with real git: the dependencies are right when git returns, and a branch can run nothing.

use serde_json::json;

use crate::support::npm::{offer, tool};
use crate::support::tools::{PNPM, YARN_4};
use crate::support::*;

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Npm,
    Mochi,
}

/// A repository whose tags `v1`, `v2` and `v3`, one after another on `main`, lock those versions of `a`.
struct Repository<'a> {
    project: Project<'a>,
    kind: Kind,
}

fn with_git(project: Project<'_>) -> Project<'_> {
    let identity = "[user]\nname = test\nemail = test@example.com\n[advice]\ndetachedHead = false\n";
    write(project.sandbox.root.join(".gitconfig"), identity);
    project.write(".gitignore", "node_modules\n");
    project.sh("git init -q -b main");
    project.with("GIT_EDITOR", "true")
}

impl<'a> Repository<'a> {
    fn new(sandbox: &'a Sandbox, kind: Kind) -> Self {
        let repository = Self { project: with_git(sandbox.folder("app")), kind };
        for major in 1..=3 {
            repository.lock(major);
            repository.project.sh(&format!("git add .; git commit -qm v{major}; git tag v{major}"));
        }
        repository
    }

    fn followed(sandbox: &'a Sandbox, kind: Kind, mode: &str) -> Self {
        let repository = Self::new(sandbox, kind);
        repository.project.ok(&format!("install --mode {mode}"));
        repository.project.ok("follow");
        repository
    }

    fn lock(&self, major: usize) {
        let sandbox = self.project.sandbox;
        let id = format!("a@{major}.0.0");
        if self.kind == Kind::Npm {
            self.project.npm_lock(json!({ "node_modules/a": sandbox.npm_package(&id, &[], json!({})) }));
        } else {
            sandbox.publish([&Package::new(&id).file("index.js", format!("module.exports = '{id}'"))]);
            self.project.depend(&format!("a = '{major}'"));
            self.project.ok("pkg lock");
        }
    }

    /// Runs a script, and checks which version of `a` is there the moment that it has ended.
    #[track_caller]
    fn after(&self, script: &str, major: usize) -> String {
        let folder = if self.kind == Kind::Npm { "node_modules" } else { ".mochi/deps" };
        let outcome = self.project.sh(&format!("{{ {script}; }} >/dev/null; cat {folder}/a/index.js"));
        assert_eq!(outcome.stdout, format!("module.exports = 'a@{major}.0.0'"), "{script}:\n{}", outcome.stderr);
        outcome.stderr
    }

    fn passes_each_command(&self, mode: &str) {
        self.after("git checkout -q v1", 1);
        self.after("git switch -qc topic v2", 2);
        self.after("git merge -q v3", 3);
        self.after("git reset -q --hard v1", 1);
        self.after("git pull -q --ff-only . v2", 2);
        self.after("git checkout -q v3 -- .", 3);
        self.after("git stash -q", 2);
        self.after("git stash pop -q", 3);
        self.after("git reset -q --hard v1; touch own; git add own; git commit -qm own; git rebase -q v2", 2);
        self.after("git pull -q --rebase . v3", 3);
        self.after("git bisect start v3 v1", 2);
        self.after("git bisect reset", 3);
        self.after("git worktree add -q ../other v1; cd ../other", 1);
        self.after("cd ../other; git checkout -q v2", 2);
        self.after(":", 3);
        for folder in [".", "../other"] {
            let project = self.project.inside(folder);
            assert_eq!(project.sh("git status --porcelain").stdout, "");
            assert_eq!(project.json("status")["mode"], mode);
        }
    }
}

#[test]
fn each_command_of_git_leaves_the_dependencies_right() {
    needs!("git");
    for mode in modes() {
        for kind in [Kind::Npm, Kind::Mochi] {
            let sandbox = Sandbox::new();
            let repository = Repository::followed(&sandbox, kind, mode);
            repository.passes_each_command(mode);
            assert_eq!(repository.project.json("status")["up_to_date"], true);
        }
    }
}

#[test]
#[ignore = "needs husky and lefthook from npm's registry; run with --include-ignored"]
fn following_lives_beside_hook_managers() {
    needs!("git", "node");
    let husky = "husky; echo 'touch ../their-hook-ran' > .husky/post-checkout";
    let lefthook =
        "printf 'post-checkout:\\n  jobs:\\n    - run: touch ../their-hook-ran\\n' > lefthook.yml; lefthook install";
    for (name, version, set_up) in [("husky", "9.1.7", husky), ("lefthook", "1.13.6", lefthook)] {
        for (mode, is_followed_first) in modes().into_iter().zip([true, false]) {
            let sandbox = Sandbox::new();
            let mut repository = Repository::new(&sandbox, Kind::Npm);
            let path = format!("{}:{}", tool(name, version).display(), std::env::var("PATH").unwrap());
            repository.project = repository.project.with("PATH", path);
            let project = &repository.project;
            project.ok(&format!("install --mode {mode}"));
            let steps = if is_followed_first { ["$MOCHI follow", set_up] } else { [set_up, "$MOCHI follow"] };
            project.sh(&format!(
                "printf '/.husky/post-checkout\\n/lefthook.yml\\n' >> .git/info/exclude; {}",
                steps.join(";")
            ));
            repository.passes_each_command(mode);
            assert!(sandbox.root.join("their-hook-ran").exists(), "{name}");
        }
    }
}

#[test]
fn off_leaves_the_repository_as_it_was() {
    needs!("git");
    for hooks in [".git/hooks", "tracked hooks"] {
        let sandbox = Sandbox::new();
        let repository = Repository::new(&sandbox, Kind::Npm);
        let project = repository.project.clone().with("HOOKS", hooks);
        project.write(&format!("{hooks}/post-checkout"), "#!/bin/sh\ntouch ../their-hook-ran\n");
        project.sh("chmod +x \"$HOOKS/post-checkout\"; git add .; git commit -qm hooks --allow-empty");
        if hooks != ".git/hooks" {
            project.sh("git config core.hooksPath \"$HOOKS\"");
        }
        let settings = || project.sh("cat .git/config .git/info/*; ls .git/info \"$HOOKS\"; cat \"$HOOKS\"/*").stdout;
        let before = settings();
        project.ok("follow");
        let once = settings();
        project.ok("follow");
        assert_eq!(settings(), once);
        assert_eq!(project.sh("git status --porcelain").stdout, "");
        repository.after("git checkout -q v1; git checkout -q main; git checkout -q v2 -- package-lock.json", 2);
        assert!(sandbox.root.join("their-hook-ran").exists());

        assert_says!(project.ok("follow --off").stderr, "no longer following");
        assert_eq!(settings(), before);
        repository.after("git reset -q --hard", 2);
        assert_says!(project.ok("follow --off").stderr, "is not followed");
    }
}

#[test]
fn the_users_own_attributes_stay_however_they_are_saved() {
    needs!("git");
    let sandbox = Sandbox::new();
    let repository = Repository::new(&sandbox, Kind::Npm);
    let project = &repository.project;
    project.write(".git/info/attributes", b"# caf\xe9\n*.png binary");
    project.sh("$MOCHI follow; sed -i 's/$/\\r/' .git/info/attributes");
    repository.after("git checkout -q v1", 1);
    project.ok("follow --off");
    assert_eq!(std::fs::read(project.path(".git/info/attributes")).unwrap(), b"# caf\xe9\r\n*.png binary\r\n");
}

#[test]
fn a_hook_or_a_filter_of_someone_elses_is_left_alone() {
    needs!("git");
    let sandbox = Sandbox::new();
    let repository = Repository::new(&sandbox, Kind::Npm);
    let project = &repository.project;
    project.write(".gitattributes", "package-lock.json filter=lfs\n");
    assert_says!(project.fails("follow"), "filter `lfs`");

    let theirs = "#!/bin/sh\ntouch ../their-hook-ran\n";
    project.write(".git/hooks/post-index-change", theirs);
    project.sh("rm .gitattributes; chmod +x .git/hooks/post-index-change");
    let refusal = project.fails("follow");
    assert_eq!(project.read(".git/hooks/post-index-change"), theirs);
    let line = refusal.split_once("`mochi follow` again: ").unwrap().1;
    project.write(".git/hooks/post-index-change", format!("{theirs}{line}"));
    project.ok("follow");
    repository.after("git checkout -q v1", 1);
    project.ok("follow --off");
    assert_eq!(project.read(".git/hooks/post-index-change"), format!("{theirs}{line}"));
}

#[test]
fn a_project_below_the_top_is_followed_and_its_neighbour_is_not() {
    needs!("git");
    let sandbox = Sandbox::new();
    let top = with_git(sandbox.folder("top"));
    let [ours, fixture] =
        ["top/web [app]", "top/fixture"].map(|it| Repository { project: sandbox.folder(it), kind: Kind::Npm });
    for major in 1..=2 {
        ours.lock(major);
        fixture.lock(major);
        top.sh(&format!("git add .; git commit -qm v{major}; git tag v{major}"));
    }
    ours.project.ok("install");
    top.ok("follow");
    ours.after("git checkout -q v1", 1);
    assert!(!fixture.project.path("node_modules").exists());
}

#[test]
fn a_rebase_installs_once_and_wherever_it_stops() {
    needs!("git");
    let sandbox = Sandbox::new();
    let repository = Repository::followed(&sandbox, Kind::Npm, "auto");
    let project = &repository.project;
    project.sh("git checkout -qb topic");
    for major in 4..54 {
        repository.lock(major);
        project.sh(&format!("git commit -qam v{major}; git tag v{major}"));
    }
    project.sh("git checkout -q main; touch other; git add .; git commit -qm other");
    assert_eq!(repository.after("git rebase -q main topic", 53).matches("mochi:").count(), 1);

    repository.after("GIT_SEQUENCE_EDITOR='sed -i 7s/pick/edit/' git rebase -qi --no-ff main", 10);
    repository.after("git rebase --abort", 53);
}

#[test]
fn a_conflicted_or_broken_lock_leaves_the_install_as_it_was() {
    needs!("git");
    let sandbox = Sandbox::new();
    let repository = Repository::followed(&sandbox, Kind::Npm, "auto");
    let project = &repository.project;
    project.sh("git checkout -qb broken; echo '{' > package-lock.json; git commit -qam broken; git checkout -q main");
    let said = repository.after("git checkout -q broken", 3);
    assert_eq!(said.lines().count(), 1, "{said}");
    assert_says!(said, "did not follow package-lock.json", "run `mochi install`");

    project.sh("git checkout -qb topic v1");
    repository.lock(4);
    project.sh("git commit -qam v4; git checkout -q main");
    assert_says!(repository.after("! git merge -q topic", 3), "has conflicts");
    assert_eq!(repository.after("touch .gitignore; git status", 3), "");
    repository.lock(5);
    repository.after("git add package-lock.json", 5);
}

#[test]
fn following_outlives_a_clean_and_says_when_mochi_is_gone() {
    needs!("git");
    let sandbox = Sandbox::new();
    let repository = Repository::followed(&sandbox, Kind::Npm, "eager");
    repository.after("git clean -qxfd; git checkout -q v1", 1);
    assert_eq!(repository.project.json("status")["mode"], "eager");
    repository.project.sh("cp $MOCHI ../moved; ../moved follow; rm ../moved");
    assert_says!(repository.after("PATH=/usr/bin:/bin git checkout -q v2", 1), "the dependencies are stale");
    repository.after("PATH=${MOCHI%/*}:$PATH git checkout -q v3", 3);
}

#[test]
fn a_lock_that_git_has_not_written_starts_nothing() {
    needs!("git");
    let sandbox = Sandbox::new();
    let repository = Repository::followed(&sandbox, Kind::Npm, "auto");
    repository.lock(4);
    let commands = "git add .; git commit -qm v4; git checkout -qb topic; touch new; git stash -qu; git stash pop -q";
    assert_eq!(repository.after(commands, 3), "");
}

#[test]
fn a_branch_runs_no_script_and_is_not_handed_over() {
    needs!("git", "node");
    for mode in modes() {
        let sandbox = Sandbox::new();
        let mark = sandbox.root.join("mark");
        let touch = format!("touch {}", mark.display());
        let repository = Repository::followed(&sandbox, Kind::Npm, mode);
        let project = &repository.project;
        let manifest = json!({ "name": "a", "version": "4.0.0", "scripts": { "install": touch } }).to_string();
        project.npm_lock(json!({
            "": { "scripts": { "postinstall": touch, "prepare": touch }, "allowScripts": { "a": true } },
            "node_modules/a": sandbox.npm_package("a@4.0.0", &[("package.json", &manifest)], json!({ "hasInstallScript": true })),
        }));
        project.sh("git checkout -qb scripts; git commit -qam scripts; git checkout -q main");
        let said = repository.after("git checkout -q scripts", 4);
        assert_eq!(
            said,
            "mochi: followed package-lock.json, but has not run the install scripts of node_modules/a; run `mochi install`\n"
        );
        assert!(!mark.exists());
        project.ok("run -- true");
        assert!(mark.exists());
    }

    let sandbox = Sandbox::new();
    let repository = Repository::followed(&sandbox, Kind::Npm, "auto");
    // Whatever asked npm for anything would start this one.
    sandbox.folder("bin").sh("printf '#!/bin/sh\\ntouch %s/mark\\n' $HOME > npm; chmod +x npm");
    let git = json!({ "version": "1.0.0", "resolved": format!("git+file:///nowhere#{}", "a".repeat(40)) });
    let from_git = json!({ "": { "dependencies": { "a": "git+file:///nowhere" } }, "node_modules/a": git });
    repository.project.npm_lock(from_git);
    repository.project.sh("git checkout -qb from-git; git commit -qam git; git checkout -qb newer main");
    repository.project.sh("sed -i 's/Version\": 3/Version\": 99/' package-lock.json; git commit -qam newer");
    repository
        .project
        .sh("git checkout -qb stale main; sed -i 's/\"a\"/\"b\"/' package.json; echo >> package-lock.json");
    repository.project.sh("git commit -qam stale; git checkout -q main");
    for branch in ["from-git", "newer", "stale"] {
        let said = repository.after(&format!("PATH=$HOME/bin:$PATH git checkout -q {branch}"), 3);
        assert_eq!(said.lines().count(), 1, "{said}");
        assert_says!(said, "did not follow", "run `mochi install`");
    }
    assert!(!sandbox.root.join("mark").exists());
}

#[test]
fn a_branch_sends_no_credential_anywhere_new() {
    needs!("git");
    for mode in modes() {
        let sandbox = Sandbox::new();
        let [ours, theirs] = [(); 2].map(|()| Link::new(sandbox.registry()));
        let mut repository = Repository::new(&sandbox, Kind::Npm);
        repository.project = repository.project.with("MOCHI_REGISTRY", "").with("TOKEN", "secret");
        let project = &repository.project;
        let settings = |link: &Link| format!("registry={}\n{}:_authToken=${{TOKEN}}\n", link.url, &link.url[5..]);
        write(sandbox.root.join(".npmrc"), settings(&ours));
        let by_proxy = format!("proxy={}\n", theirs.url);
        for (branch, npmrc) in [("registry", settings(&theirs)), ("proxy", by_proxy)] {
            project.sh(&format!("git checkout -qb {branch} v2"));
            project.write(".npmrc", npmrc);
            project.sh("git add .; git commit -qm settings; git checkout -q main");
        }
        ours.inject(|seen| seen.authorization.is_none().then_some(Fault::Status(401)));
        project.ok(&format!("install --mode {mode}"));
        project.ok("follow");
        for branch in ["registry", "proxy"] {
            let script = format!("git checkout -q {branch}; git worktree add -qd ../by-{branch} {branch}");
            let said = project.sh(&script).stderr;
            assert_eq!(said.matches("the settings name other registries, credentials or proxies").count(), 2);
            // The daemon has yet to read the settings, and the package is yet to be fetched.
            let said = project.sh("cat node_modules/a/index.js || true; git checkout -q main").stderr;
            assert_eq!(said.contains("if you trust this branch"), mode == "mount", "{said}");
        }
        assert_eq!(theirs.log().len(), 0);
        repository.after("git checkout -q v1", 1);
        assert_eq!(ours.log().last().unwrap().authorization.as_deref(), Some("Bearer secret"));
    }
}

#[test]
#[ignore = "needs pnpm and Yarn from npm's registry; run with --include-ignored"]
fn a_branch_runs_no_pnpmfile_and_no_yarn_of_its_own() {
    needs!("git", "node");
    for tool in [PNPM, YARN_4] {
        let sandbox = Sandbox::new();
        let link = Link::new(sandbox.registry());
        let project = with_git(tool.at(tool.equip(sandbox.folder("app")), &link.url));
        project.write(".gitignore", "node_modules\n.yarn\n");
        for major in 1..=3 {
            offer(&sandbox, &link, &format!("a@{major}.0.0"), &[], json!({}));
        }
        for major in 1..=3 {
            project.write("package.json", json!({ "dependencies": { "a": format!("{major}.0.0") } }).to_string());
            tool.write_lock(&project);
            project.sh(&format!("git add .; git commit -qm v{major}; git tag v{major}"));
        }
        let mark = sandbox.root.join("mark");
        project.sh("git checkout -qb stranger v2");
        for file in [".pnpmfile.cjs", "yarn.cjs"] {
            project.write(file, format!("require('fs').writeFileSync({}, '')", json!(mark)));
        }
        project.sh("echo 'yarnPath: yarn.cjs' >> .yarnrc.yml; git add .; git commit -qm code; git checkout -q main");
        project.sh("$MOCHI install; $MOCHI follow");
        let repository = Repository { project, kind: Kind::Npm };
        assert_says!(repository.after("git checkout -q v1", 1), "1 package in");
        let said = repository.project.sh("git checkout -q stranger").stderr;
        assert_eq!(said.lines().count(), 1, "{said}");
        assert!(!mark.exists(), "{}", tool.name);
    }
}
