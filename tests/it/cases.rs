//! Projects under `fixtures/cases`, of the kinds that break on other installers. Each has a `check`
//! that passes after `npm ci --ignore-scripts`.

use crate::support::npm::reference;
use crate::support::*;

fn passes_its_check(name: &str) {
    needs!("node", "npm", "git");
    let fixture = format!("cases/{name}");
    let link = Link::new(reference(&fixture).mirror);
    for mode in modes() {
        let sandbox = Sandbox::new();
        // An edit in place reaches the store through a hardlink, as the docs warn.
        let flags = if name == "edit-leaks" { "--link-mode copy" } else { "" };
        let install = format!("{} install --ignore-scripts --mode {mode} {flags}", sandbox::MOCHI);
        let project = sandbox.fixture(&fixture, "app").via(&link).with("INSTALL", &install);
        let project = project.with("UNINSTALL", format!("{} clean", sandbox::MOCHI)).with_npms_registry();
        project.sh(&format!("{install}; sh check"));
    }
}

macro_rules! cases {
    ($($test:ident,)*) => {$(
        #[test]
        #[ignore = "needs node and npm's registry; run with --include-ignored"]
        fn $test() {
            passes_its_check(&stringify!($test).replace('_', "-"));
        }
    )*};
}

cases! {
    app_root_path,
    bin_clash,
    copy_package,
    edit_leaks,
    express_sendfile,
    npm_pack_twins,
    npm_prune,
    npm_queries,
    patch_create,
    tsc_declaration,
    webpack_include,
}

#[test]
#[ignore = "needs node and npm's registry; run with --include-ignored"]
fn patch_package_applies_what_diff_prints() {
    needs!("node", "npm");
    let (sandbox, link) = (Sandbox::new(), Link::new(reference("cases/patch-create").mirror));
    let edit = "cd node_modules/is-number; sed -i s/Infinity/X/ README.md; printf 'x\\r\\ny' >> index.js; rm LICENSE
        mkdir new; printf 'no line end' > 'new/a b'; touch empty; echo run > run; chmod +x run package.json";
    for mode in modes() {
        let edited = sandbox.fixture("cases/patch-create", mode).via(&link).with("MOCHI_MODE", mode);
        let fresh = edited.checkout(&format!("fresh-{mode}"));
        edited.sh(&format!("$MOCHI install --link-mode copy; {edit}"));
        fresh.write("patches/is-number+7.0.0.patch", edited.ok("diff is-number").stdout);
        fresh.sh("$MOCHI install; node_modules/.bin/patch-package --error-on-fail");
        let [actual, expected] = [fresh, edited].map(|project| snapshot(project.path("node_modules/is-number")));
        snapshot::assert_same(&actual, &expected);
    }
}
