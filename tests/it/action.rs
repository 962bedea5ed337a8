//! The scripts of the GitHub action, run with the variables that a runner gives them.

use serde_json::json;

use crate::support::*;

/// A job on a fresh runner.
fn job<'a>(project: &Project<'a>, name: &str) -> Project<'a> {
    let runner = project.sandbox.folder(&format!("{name}-runner")).root;
    let mut job = project.checkout(name).with("MOCHI_HOME", "").with("CI", true);
    for file in ["ENV", "OUTPUT", "PATH"] {
        job = job.with(&format!("GITHUB_{file}"), runner.join(file).display());
    }
    job.with("RUNNER_TEMP", runner.join("work/../temp").display())
        .with("RUNNER_OS", "Linux")
        .with("RUNNER_ARCH", "X64")
        .with("ACTION", concat!(env!("CARGO_MANIFEST_DIR"), "/action"))
}

/// Returns the cache's key and paths.
fn describe_cache(job: &Project<'_>) -> (String, Vec<String>) {
    let outputs = job.sh(": > $GITHUB_OUTPUT; bash $ACTION/describe-cache; cat $GITHUB_OUTPUT").stdout;
    let key = outputs.lines().find_map(|line| line.strip_prefix("key=")).unwrap();
    let paths = outputs.lines().filter_map(|line| line.strip_prefix("[T]/"));
    (key.into(), paths.map(String::from).collect())
}

const INSTALL: &str = "export $(cat $GITHUB_ENV); PATH=${MOCHI%/*}:$PATH bash $ACTION/install";

#[test]
fn a_second_job_installs_from_the_cache_alone() {
    needs!("git");
    let sandbox = Sandbox::new();
    let link = Link::new(sandbox.registry());
    let packages = json!({
        "node_modules/a": sandbox.npm_package("a@1.0.0", &[], json!({})),
        "node_modules/b": sandbox.npm_package("b@1.0.0", &[], json!({ "dev": true })),
    });
    let project = sandbox.npm_project("app", packages).via(&link);
    let [first, second] = ["first", "second"].map(|name| job(&project, name).with("ARGUMENTS", "--omit dev"));
    let (key, saved) = describe_cache(&first);
    first.sh(INSTALL);
    let (same_key, restored) = describe_cache(&second);
    assert_eq!((key, saved.len()), (same_key, 4));
    for (from, to) in saved.iter().zip(restored) {
        assert!(!from.contains(".."));
        sandbox.folder("").sh(&format!("umask 0; mkdir -p {to}; test ! -e {from} || cp -r {from}/. {to}"));
    }
    link.reset();
    second.sh(INSTALL);
    assert_eq!((link.log().len(), second.read("node_modules/a/index.js")), (0, "module.exports = 'a@1.0.0'".into()));
    assert!(!second.path("node_modules/b").exists());
}

#[test]
fn the_key_follows_each_kind_of_lock() {
    needs!("git");
    let sandbox = Sandbox::new();
    let job = job(&sandbox.folder("app"), "job");
    assert_says!(job.sh("! bash $ACTION/describe-cache").stderr, "there is no lock");
    let mut keys = std::collections::BTreeSet::new();
    for lock in ["mochi.lock", "package-lock.json", "npm-shrinkwrap.json", "pnpm-lock.yaml", "bun.lock", "yarn.lock"] {
        job.write(lock, lock);
        assert!(keys.insert(describe_cache(&job).0), "{lock}");
    }
}

#[test]
fn a_release_is_unpacked_only_if_it_has_its_checksum() {
    let sandbox = Sandbox::new();
    let release = sandbox.folder("release");
    release.write("mochi", "#!/bin/sh\necho released\n");
    // This stands in for GitHub's client, and gives the files of one release.
    release.write("bin/gh", format!("#!/bin/sh\ncp {0}/*.tar.gz {0}/SHA256SUMS .\n", release.root.display()));
    release.sh(
        "chmod +x mochi bin/gh; tar -czf mochi-x86_64-unknown-linux-gnu.tar.gz mochi; sha256sum mochi-* > SHA256SUMS",
    );
    let path = format!("{}:/usr/bin:/bin", release.path("bin").display());
    let job = job(&sandbox.folder("app"), "job").with("PATH", path).with("REPOSITORY", "owner/name");
    assert_says!(job.sh("bash $ACTION/get-mochi; $(cat $GITHUB_PATH)/mochi").stdout, "released");
    release.sh("echo >> mochi-x86_64-unknown-linux-gnu.tar.gz");
    job.sh("rm $GITHUB_PATH; if bash $ACTION/get-mochi; then exit 1; fi; test ! -e $GITHUB_PATH");
}
