//! How soon webapp is ready with each tool's lock, beside that tool.

use crate::support::tools::*;
use crate::support::{Link, Sandbox};
use crate::{SLOW, medians, settle, time};

pub fn ready() {
    println!(
        "| ms | the tool | mochi, empty store | ratio | another checkout | nothing to do | packages for the server |"
    );
    println!("|---|---|---|---|---|---|---|");
    for tool in [PNPM, BUN, YARN_1, YARN_4] {
        let locked = Locked::new(tool, "webapp");
        let link = Link::with(&locked.mirror, SLOW);
        let [theirs, first, next, again, fetched] = medians(3, |_| {
            let sandbox = Sandbox::new();
            let [theirs, first, next] = ["theirs", "first", "next"].map(|name| locked.checkout(&sandbox, name, &link));
            let next = next.home("first-home").with("HOME", first.in_home("user").display());
            settle();
            link.reset();
            let [empty, seen, again] = [&first, &next, &next].map(|it| time(|| it.ok("install --ignore-scripts")));
            first.sh("node server.cjs");
            let fetched = link.count(".tgz") as f64;
            [time(|| theirs.sh(tool.frozen)), empty, seen, again, fetched]
        });
        println!(
            "| {} | {theirs:.0} | {first:.0} | {:.0} | {next:.0} | {again:.0} | {fetched} |",
            tool.name,
            theirs / first
        );
    }
}
