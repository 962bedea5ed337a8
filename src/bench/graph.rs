//! A dependency graph that makes a solver backtrack, as plain data. It is the same on every run.

const VERSIONS: usize = 20;

/// `name` at `1.minor.0`, or at `2.0.0` for the one release of another major.
pub(crate) struct Release {
    pub(crate) name: String,
    pub(crate) version: String,
    /// Each with a range: `1.minor` for that or later, `=1.minor.0`, or `2`.
    pub(crate) needs: Vec<(String, String)>,
}

/// What a project asks for. `base` 1 is what the traps cannot live with.
pub(crate) fn roots(top: usize) -> String {
    format!("p{top} = '1'\nbase = '1'\n")
}

/// `count` packages of 20 versions, each needing its two children in a binary tree and perhaps one
/// package further on. Every tenth has five newest versions that cannot be used, which shows only
/// one level further down.
pub(crate) fn releases(count: usize) -> Vec<Release> {
    let release = |name: &str, minor, needs| Release { name: name.into(), version: format!("1.{minor}.0"), needs };
    let (mut random, mut releases) = (fastrand::Rng::with_seed(5), Vec::new());
    for index in 0..count {
        let others = [index * 2 + 1, index * 2 + 2, random.usize(index + 1..=count * 2)];
        for minor in 0..VERSIONS {
            let others = others.iter().filter(|&&other| other < count);
            let needs = others.map(|other| (format!("p{other}"), format!("1.{}", minor / 2)));
            let trap = (index % 10 == 0 && minor >= VERSIONS - 5).then(|| ("trap".into(), format!("=1.{minor}.0")));
            releases.push(release(&format!("p{index}"), minor, needs.chain(trap).collect()));
        }
    }
    releases.extend((0..VERSIONS).map(|minor| release("trap", minor, vec![("base".into(), "2".into())])));
    releases.push(release("base", 0, Vec::new()));
    releases.push(Release { version: "2.0.0".into(), ..release("base", 0, Vec::new()) });
    releases
}
