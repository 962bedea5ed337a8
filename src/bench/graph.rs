//! Makes up a dependency graph that has a solver backtrack. It is plain data, and the same on every run.

const VERSIONS: usize = 20;

/// One version of a package. That is `1.minor.0`, except for `base` 2.0.0.
pub(crate) struct Release {
    pub(crate) name: String,
    pub(crate) version: String,
    /// The release's dependencies, each with a range: `1.minor` for that version or a later one, `=1.minor.0`, or `2`.
    pub(crate) needs: Vec<(String, String)>,
}

/// The lines of a manifest that asks for the package numbered `top`, and for `base` 1. Every version of `trap` needs
/// `base` 2, so no release that needs `trap` can be used.
pub(crate) fn roots(top: usize) -> String {
    format!("p{top} = '1'\nbase = '1'\n")
}

/// Makes `count` packages of 20 versions, each needing its two children in a binary tree and perhaps one package
/// further on. In every tenth package the five newest versions need `trap`. They cannot be used, which a solver finds
/// out only one level further down.
pub(crate) fn releases(count: usize) -> Vec<Release> {
    let release = |name: &str, minor, needs| Release { name: name.into(), version: format!("1.{minor}.0"), needs };
    let mut random = fastrand::Rng::with_seed(5);
    let mut releases = Vec::new();
    for index in 0..count {
        let others = [index * 2 + 1, index * 2 + 2, random.usize(index + 1..=count * 2)];
        for minor in 0..VERSIONS {
            let others = others.iter().filter(|&&other| other < count);
            let mut needs: Vec<_> = others.map(|other| (format!("p{other}"), format!("1.{}", minor / 2))).collect();
            if index % 10 == 0 && minor >= VERSIONS - 5 {
                needs.push(("trap".into(), format!("=1.{minor}.0")));
            }
            releases.push(release(&format!("p{index}"), minor, needs));
        }
    }
    releases.extend((0..VERSIONS).map(|minor| release("trap", minor, vec![("base".into(), "2".into())])));
    releases.push(release("base", 0, Vec::new()));
    releases.push(Release { version: "2.0.0".into(), ..release("base", 0, Vec::new()) });
    releases
}
