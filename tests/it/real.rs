//! Small real projects under `fixtures/real`, each running its `test` script through the mount
//! from an empty store.

use crate::support::npm::reference;
use crate::support::*;

fn passes_its_test(name: &str) {
    needs!("fuse", "node", "npm");
    let name = format!("real/{name}");
    let (sandbox, link) = (Sandbox::new(), Link::new(reference(&name).mirror));
    let node = program("node").unwrap().canonicalize().unwrap();
    // node-gyp would download the headers that are installed beside node.
    let headers = node.ancestors().nth(2).filter(|prefix| prefix.join("include/node").exists());
    let project = sandbox.fixture(&name, "app").via(&link).with("NEXT_TELEMETRY_DISABLED", 1);
    let project = project.with("npm_config_nodedir", headers.unwrap_or("".as_ref()).display());
    project.ok("install --mode mount");
    project.ok("run test");
    let (status, bytes) = (project.json("status --verify"), link.bytes() as f64 / 1e6);
    assert_eq!((&status["failures"], &status["changes"]), (&serde_json::json!([]), &serde_json::json!([])));
    project.sh("$MOCHI pkg cache verify; npm ls");
    let all: u64 = snapshot::files(reference(&name).mirror).iter().map(|file| file.metadata().unwrap().len()).sum();
    #[expect(clippy::print_stdout, reason = "`--nocapture` shows the table of docs/node.md")]
    {
        println!(
            "| {name} | {} of {} | {bytes:.1} of {:.1} MB |",
            status["fetched"],
            status["packages"],
            all as f64 / 1e6
        );
    }
}

macro_rules! projects {
    ($($test:ident: $name:literal,)*) => {$(
        #[test]
        #[ignore = "needs node and npm's registry; run with --include-ignored"]
        fn $test() {
            passes_its_test($name);
        }
    )*};
}

projects! {
    monorepo: "monorepo",
    native_addon: "native",
    patch_package: "patched",
    vite_dev_server: "vite-dev",
    slow_jest: "jest",
    slow_next: "next",
    slow_webpack: "webpack",
}
