//! Checks the solver against an exhaustive search, on seeded random graphs.

use std::collections::BTreeSet;

use super::*;

struct Graph(BTreeMap<Name, Arc<[Release]>>);

impl Provider for Graph {
    fn releases(&self, name: &Name) -> Result<Arc<[Release]>> {
        Ok(self.0.get(name).cloned().unwrap_or_else(|| Arc::new([])))
    }
}

fn name(index: usize) -> Name {
    format!("p{index}").parse().unwrap()
}

/// Generates a graph and its rules. `p0` is the root. Edges may form cycles, and may lead to `p5`, which does not
/// exist.
fn random_case(seed: u64) -> (Graph, Rules) {
    let mut random = fastrand::Rng::with_seed(seed);
    let mut graph = BTreeMap::new();
    for index in 0..5 {
        let mut releases = Vec::new();
        for version in ["1.0.0", "1.1.0", "2.0.0-rc.1", "2.0.0"] {
            if (index == 0 && !releases.is_empty()) || (index > 0 && random.u8(..5) == 0) {
                continue;
            }
            let mut dependencies = Vec::new();
            for other in (1..6).filter(|&other| other != index) {
                if random.u8(..if other == 5 { 40 } else { 3 }) == 0 {
                    let range = random.choice(["1", "1", "2", "*", "*", "=1.0.0", ">=1.1", ">=2.0.0-rc.1"]).unwrap();
                    dependencies.push((name(other), range.parse().unwrap()));
                }
            }
            let needs_ffi = index > 0 && random.u8(..12) == 0;
            let capabilities = if needs_ffi { vec![Capability("ffi".into())] } else { Vec::new() };
            let yanked = index > 0 && random.u8(..12) == 0;
            releases.push(Release {
                version: version.parse().unwrap(),
                yanked,
                yank_reason: None,
                dependencies,
                capabilities,
                targets: Vec::new(),
                compiler: None,
            });
        }
        graph.insert(name(index), releases.into());
    }
    let mut rules = Rules { allowed: Some(BTreeSet::new()), ..Rules::default() };
    if random.bool() {
        rules.multi_version.insert(name(4));
    }
    rules.locked.insert(name(random.usize(1..5)), ["1.0.0".parse().unwrap()].into());
    (Graph(graph), rules)
}

/// Whether every picked release is usable, has its dependencies met, and has no other version competing with it.
fn is_valid(picked: &[(&Name, &Release)], rules: &Rules) -> bool {
    picked.iter().all(|&(name, release)| {
        let is_rival = |&&(other, theirs): &&(&Name, &Release)| {
            other == name && (!rules.multi_version.contains(name) || theirs.version.major == release.version.major)
        };
        let is_met = |(needed, range): &(Name, VersionReq)| {
            picked.iter().any(|(other, theirs)| *other == needed && range.matches(&theirs.version))
        };
        let is_usable = release.capabilities.is_empty()
            && (!release.yanked || rules.locked.get(name).is_some_and(|locked| locked.contains(&release.version)));
        is_usable && picked.iter().filter(is_rival).count() == 1 && release.dependencies.iter().all(is_met)
    })
}

/// Whether some subset of `rest` makes `picked` valid. It tries every subset with at most one version of each name, or
/// one in each major for a name that may have several.
fn solution_exists<'a>(
    picked: &mut Vec<(&'a Name, &'a Release)>,
    rest: &[(&'a Name, &'a Release)],
    rules: &Rules,
) -> bool {
    let Some((&(name, release), rest)) = rest.split_first() else { return is_valid(picked, rules) };
    if solution_exists(picked, rest, rules) {
        return true;
    }
    if picked.iter().any(|(other, theirs)| {
        *other == name && (!rules.multi_version.contains(name) || theirs.version.major == release.version.major)
    }) {
        return false;
    }
    picked.push((name, release));
    let found = solution_exists(picked, rest, rules);
    picked.pop();
    found
}

#[test]
fn finds_a_solution_exactly_when_one_exists() {
    let mut solved = 0;
    for seed in 0..1500 {
        let (graph, rules) = random_case(seed);
        let all: Vec<_> =
            graph.0.iter().flat_map(|(name, releases)| releases.iter().map(move |release| (name, release))).collect();
        let result = solve(&graph, &rules, &[name(0)], TIME_LIMIT);
        assert_eq!(result.is_ok(), solution_exists(&mut vec![all[0]], &all[1..], &rules), "seed {seed}");
        let solution = match result {
            Ok(solution) => solution,
            Err(error) => {
                assert!(error.to_string().contains("`p0` needs"), "seed {seed}: {error}");
                continue;
            }
        };
        solved += 1;
        let picked: Vec<_> = all
            .iter()
            .copied()
            .filter(|(name, release)| solution.contains_key(&((*name).clone(), release.version.clone())))
            .collect();
        assert!(is_valid(&picked, &rules), "seed {seed}");
        for (name, release) in picked {
            let edges = &solution[&(name.clone(), release.version.clone())];
            for (needed, range) in &release.dependencies {
                assert!(
                    range.matches(&edges[needed]) && solution.contains_key(&(needed.clone(), edges[needed].clone())),
                    "seed {seed}"
                );
            }
        }
    }
    assert!((300..1200).contains(&solved), "{solved} solved: the cases no longer test both outcomes");
}

#[test]
fn gives_up_at_its_deadline() {
    let (graph, rules) = random_case(0);
    insta::assert_snapshot!(solve(&graph, &rules, &[name(0)], Duration::ZERO).unwrap_err(), @r"
    error[M057_SOLVER_E001]: no solution was found in 60 s
    hint: narrow the widest ranges in mochi.toml, so that there are fewer versions to try
    ");
}

#[test]
fn the_default_compiler_is_the_lowest_admitted() {
    for (range, lowest) in [(">=0.7, <1.0", "0.7.0"), (">0.7", "0.8.0"), (">0.7.1", "0.7.2"), ("<2", "0.0.0")] {
        assert_eq!(lowest_admitted(&range.parse().unwrap()).unwrap().to_string(), lowest);
    }
}
