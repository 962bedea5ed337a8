//! Where the store and the registries are, and how a registry may hold us off.

use std::time::{Duration, SystemTime};

use crate::support::*;

#[test]
fn the_store_is_under_the_users_cache_folder() {
    let sandbox = Sandbox::new();
    let project = sandbox.project_of("app", &Package::many(1, 10)).with("MOCHI_HOME", "");
    project.ok("materialize");
    project.with("XDG_CACHE_HOME", sandbox.root.join("xdg").display()).ok("materialize");
    assert!([".cache", "xdg"].iter().all(|top| sandbox.root.join(top).join("mochi/store/extracted").is_dir()));
}

#[test]
fn an_alternate_with_a_blob_host_of_its_own() {
    let sandbox = Sandbox::new();
    sandbox.publish(&Package::many(1, 10));
    let [index, blobs] = [(); 2].map(|()| Link::new(sandbox.registry()));
    let project = sandbox.project("app", "p0 = { version = '1', registry = 'corp' }");
    let table =
        format!("[[alternate]]\rname = 'corp'\rurl = '{}'\rblobs = '{}blobs'\rtoken = 't'", index.url, blobs.url);
    write(project.in_home("config/registries.toml"), table);
    project.ok("materialize");
    assert_eq!((index.log().len(), index.count("blobs/"), blobs.count("blobs/")), (1, 0, 1));
    assert_eq!(blobs.log()[0].authorization.as_deref(), Some("Bearer t"));
}

#[test]
fn the_compilers_copy_of_the_index_comes_back() {
    let sandbox = Sandbox::new();
    let link = Link::new(sandbox.registry());
    let project = sandbox.project_of("app", &Package::many(1, 10)).via(&link);
    project.sh(
        "$MOCHI pkg lock; rm -r $MOCHI_HOME/index; $MOCHI pkg lock --refresh; test -f $MOCHI_HOME/index/p0/p0/-/p0",
    );
    assert_eq!(link.log()[1].status, 304);
}

#[test]
fn a_retry_after_past_the_deadline_is_not_waited_for() {
    let sandbox = Sandbox::new();
    let link = Link::new(sandbox.registry());
    let project = sandbox.project_of("app", &Package::many(1, 10)).via(&link);
    for later in ["3600".into(), httpdate::fmt_http_date(SystemTime::now() + Duration::from_secs(3600))] {
        link.reset();
        link.fail("p0", usize::MAX, Fault::Header(429, "retry-after", later));
        assert_says!(project.fails("pkg lock"), "M057_INDEX_E005");
        assert_eq!(link.log().len(), 1);
    }
}

#[test]
fn removing_a_mounted_worktree_downloads_nothing() {
    needs!("fuse", "git");
    let sandbox = Sandbox::new();
    let link = Link::new(sandbox.registry());
    let project = sandbox.project_of("app", &Package::many(30, 10)).via(&link);
    project.sh("$MOCHI pkg lock; git init -q; git add .; git -c user.name=test -c user.email=test@example.com commit -qm first");
    project.sh("git worktree add -q ../other; $MOCHI -C ../other install; git worktree remove ../other || true");
    eventually("a second try finishes", || {
        project.sh("rm -rf ../other || true; ls ..").stdout.lines().all(|name| name != "other")
    });
    assert_eq!((link.count("blobs/"), sandbox.mounts().len()), (0, 0));
}

#[test]
fn completions_and_data_survive_a_closed_pipe() {
    let sandbox = Sandbox::new();
    let project = sandbox.project_of("app", &Package::many(1, 10));
    assert_says!(project.sh("$MOCHI completions bash > c; bash -n c; cat c").stdout, "materialize");
    for words in ["completions zsh", "pkg tree -q", "status --json"] {
        let closed = std::io::pipe().unwrap().1;
        let outcome = project.outcome(project.mochi(words).stdout(closed));
        assert_eq!((outcome.code, outcome.stderr.as_str()), (Some(0), ""), "{words}");
    }
}

#[test]
fn what_git_or_a_paste_has_left_in_a_toml_file_is_named() {
    let sandbox = Sandbox::new();
    let project = sandbox.project("app", "");
    for (text, said) in [
        ("[default]\n<<<<<<< HEAD\nurl = 'a'", "registries.toml:2: the file has merge-conflict markers"),
        ("[default]\nurl\u{a0}= 'a'", "registries.toml:2: a no-break space"),
    ] {
        write(project.in_home("config/registries.toml"), text);
        assert_says!(project.fails("pkg lock"), said);
    }
    project.depend("a\u{a0}= '1'");
    assert_says!(project.fails("pkg lock"), "a no-break space", "mochi.toml:6");
}
