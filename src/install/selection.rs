//! Finds the packages that a command's arguments mean. Only the plan is consulted, so no mount is needed.

use std::collections::{BTreeSet, HashMap};
use std::path::Path;

use super::ecosystems;
use crate::basics::home::ProjectDir;
use crate::basics::text;
use crate::error::{Code, Error, Result};
use crate::plan::path::{below, lineage};
use crate::plan::{PackageId, Plan, Target};

/// Each argument is a name, `name@version`, or a path in or above installed packages.
pub(crate) fn select(plan: &Plan, project: &ProjectDir, cwd: &Path, arguments: &[String]) -> Result<Vec<PackageId>> {
    let mut chosen = BTreeSet::new();
    for argument in arguments {
        let is_named = |id: &PackageId| {
            let package = plan.package(*id);
            argument
                .strip_prefix(package.name.as_str())
                .is_some_and(|rest| rest.is_empty() || rest == format!("@{}", package.version))
        };
        let mut places: Vec<_> =
            plan.places.iter().filter(|place| is_named(&place.package)).map(|place| place.path.to_string()).collect();
        if places.is_empty() {
            let mut paths = vec![crate::plan::path::relative(project.root(), &cwd.join(argument)), argument.clone()];
            paths.extend(ecosystems::writable_layouts().map(|layout| format!("{}/{argument}", layout.root)));
            places = paths.iter().find_map(|path| places_at(plan, path)).ok_or_else(|| unknown(plan, argument))?;
        }
        // A package cannot be read without those nested in it.
        let places: BTreeSet<_> = places.iter().map(String::as_str).collect();
        let is_chosen = |path: &str| lineage(path).any(|above| places.contains(above));
        chosen.extend(plan.places.iter().filter(|place| is_chosen(place.path.as_str())).map(|place| place.package));
    }
    Ok(chosen.into_iter().collect())
}

/// The plan's paths for what `path` lies in or holds. `None` if that is nothing.
fn places_at(plan: &Plan, path: &str) -> Option<Vec<String>> {
    let mut path = below(path, ProjectDir::DEPS).unwrap_or(if path == ".mochi" { "" } else { path }).to_owned();
    if let Some((link, rest)) = plan.links.iter().find_map(|link| Some((link, below(&path, link.path.as_str())?))) {
        let Target::Planned(target) = &link.target else { return Some(Vec::new()) };
        path = format!("{target}/{rest}");
    }
    let linked =
        plan.links.iter().filter(|link| link.path.below(&path).is_some()).filter_map(|link| match &link.target {
            Target::Planned(target) => Some(target.as_str()),
            Target::Project(_) | Target::Verbatim(_) => None,
        });
    let by_path: HashMap<_, _> = plan.places.iter().map(|place| (place.path.as_str(), place)).collect();
    let holder = |path: &str| lineage(path).find_map(|above| by_path.get(above).copied());
    let held = plan.places.iter().filter(|place| place.path.below(&path).is_some());
    let places: Vec<_> = holder(&path)
        .into_iter()
        .chain(held)
        .chain(linked.filter_map(holder))
        .map(|place| place.path.to_string())
        .collect();
    Some(places).filter(|places| !places.is_empty() || path.is_empty())
}

pub(crate) fn no_such_package(plan: &Plan, name: &str) -> Error {
    let nearest = text::nearest(name, plan.packages.iter().map(|package| package.name.as_str()));
    let hint = nearest.filter(|nearest| *nearest != name).map(|nearest| format!("did you mean `{nearest}`?"));
    let kinds = Vec::from_iter(ecosystems::writable().map(|ecosystem| ecosystem.name())).join(" or ");
    Error::new(Code::NoSuchPackage, format!("`{name}` is no {kinds} package of this project"))
        .hint(hint.unwrap_or("to edit a Mochi package, copy it and depend on it by `path`".into()))
}

fn unknown(plan: &Plan, argument: &str) -> Error {
    let nearest = text::nearest(argument, plan.packages.iter().map(|package| package.name.as_str()));
    let roots = Vec::from_iter(ecosystems::ALL.iter().map(|ecosystem| ecosystem.layout().root)).join(" or ");
    let hint = match nearest {
        Some(name) => format!("did you mean `{name}`?"),
        None => format!("give a name, `name@version`, or a path in {roots}"),
    };
    Error::new(Code::NoSuchPackage, format!("`{argument}` is neither a package of this project nor a path in one"))
        .hint(hint)
}
