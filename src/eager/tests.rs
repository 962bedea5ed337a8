//! Tests eager installs of small plans, in the layout of no real ecosystem and with no network.

use std::path::Path;
use std::sync::Arc;

use super::{Eager, Installed, VerifyLevel};
use crate::basics::home::ProjectDir;
use crate::fetch::tests::{plan_of_parts, stored_package};
use crate::fetch::{Fetcher, FetcherConfig, Settings};
use crate::plan::layout::tests::SAMPLE;
use crate::plan::{Change, Link, Place, Plan, PlanBuilder, Target};

/// Prepares to install a plan in the project `top/app`.
fn eager(top: &Path, fetcher: &Arc<Fetcher>, plan: &Plan) -> Arc<Eager> {
    fetcher.adopt(Arc::new(plan.clone()), Settings::default());
    std::fs::create_dir_all(top.join("app/.mochi")).unwrap();
    Eager::new(&ProjectDir(top.join("app")), fetcher, |_| &SAMPLE, VerifyLevel::Cached).unwrap()
}

async fn install(eager: Arc<Eager>) -> Installed {
    eager.install(eager.compare().unwrap(), (None, true), || Ok(()), &|_, _| ()).await.unwrap()
}

/// The sorted paths of the files and links in the project's root of packages.
fn files(top: &Path) -> Vec<String> {
    let all = crate::basics::disk::files_below(&top.join("app/libs"), |_| false);
    all.iter().map(|(path, ..)| crate::plan::path::spelling(path)).collect()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_package_can_appear_as_several_paths_in_a_shared_folder() {
    let folder = tempfile::tempdir().unwrap();
    let top = folder.path();
    let fetcher = Fetcher::new(FetcherConfig::bare(&top.join("home")));
    let plan = plan_of_parts(&fetcher.store);
    assert_eq!(install(eager(top, &fetcher, &plan)).await.written, 3);
    assert_eq!(files(top), ["one/deep/code", "one.info/about", "single"]);
    assert_eq!(std::fs::read_to_string(top.join("app/libs/single")).unwrap(), "single");
    assert_eq!(install(eager(top, &fetcher, &plan)).await.written, 0);

    std::fs::write(top.join("app/libs/single"), "changed").unwrap();
    assert_eq!(eager(top, &fetcher, &plan).inspect().unwrap().changes, [("libs/single".into(), Change::Modified)]);
    assert_eq!(install(eager(top, &fetcher, &plan)).await.mended, ["libs/single"]);
    assert_eq!(std::fs::read_to_string(top.join("app/libs/single")).unwrap(), "single");
}

#[cfg(unix)]
#[tokio::test(flavor = "multi_thread")]
async fn the_layout_says_which_names_are_commands_and_which_an_install_may_remove() {
    let folder = tempfile::tempdir().unwrap();
    let top = folder.path();
    let fetcher = Fetcher::new(FetcherConfig::bare(&top.join("home")));
    let mut builder = PlanBuilder::default();
    builder.plan.roots.insert("libs".parse().unwrap());
    let id = builder.package(stored_package(&fetcher.store, &["start"]));
    builder.plan.places.push(Place::new("libs/a".parse().unwrap(), id));
    for name in ["start", "absent"] {
        let target = Target::Planned(format!("libs/a/{name}").parse().unwrap());
        builder.plan.links.push(Link { path: format!("libs/.run/{name}").parse().unwrap(), target });
    }
    for name in [".cache/kept", ".cells/old/file", "stray/file"] {
        let path = top.join("app/libs").join(name);
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        std::fs::write(path, "").unwrap();
    }
    install(eager(top, &fetcher, &builder.finish())).await;
    assert_eq!(files(top), [".cache/kept", ".run/start", "a/start"]);
}

#[cfg(unix)]
#[tokio::test(flavor = "multi_thread")]
async fn a_member_gets_the_commands_of_a_package_at_the_top() {
    let folder = tempfile::tempdir().unwrap();
    let top = folder.path();
    let fetcher = Fetcher::new(FetcherConfig::bare(&top.join("home")));
    let mut builder = PlanBuilder::default();
    builder.plan.roots.extend(["libs", "member/libs"].map(|root| root.parse().unwrap()));
    let id = builder.package(stored_package(&fetcher.store, &["start"]));
    builder.plan.places.push(Place::new("libs/a".parse().unwrap(), id));
    let target = Target::Planned("libs/a/start".parse().unwrap());
    builder.plan.links.push(Link { path: "member/libs/.run/start".parse().unwrap(), target });
    install(eager(top, &fetcher, &builder.finish())).await;
    assert!(top.join("app/member/libs/.run/start").is_file());
}
