//! Decides who has written what in a `.venv`, before an install replaces or removes anything there.
//!
//! Each file is one of four kinds, by its date and by the records of the installed packages:
//!
//! | the file is | if |
//! |---|---|
//! | planned | it has the date that mochi gives a package of the plan |
//! | superseded | a record vouches for it, and the plan has its package in some version; or it came with the empty environment |
//! | a guest's | a record vouches for it, and the plan does not have its package |
//! | work | it is none of these |

use std::cell::OnceCell;
use std::collections::{BTreeMap, HashMap, HashSet};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use super::installed::{Dates, Distribution, dist_infos};
use super::venv::program_of;
use super::venv_files::VenvFiles;
use super::{LAYOUT, VENV};
use crate::basics::disk;
use crate::ecosystem::{Condition, Evidence, Finding, Provenance};
use crate::error::Result;
use crate::fs::protocol::{EDITS, SET_ASIDE, STAGING};
use crate::plan::path::{lineage, spelling};
use crate::plan::recipe::Recipe;
use crate::plan::{Place, Plan};

pub(super) struct PythonEvidence<'a> {
    root: &'a Path,
    plan: &'a Plan,
    /// It is made when something is first judged, since that takes reading the environment.
    survey: OnceCell<Survey<'a>>,
}

struct Survey<'a> {
    venv: PathBuf,
    dates: Dates,
    /// The dates of the plan's packages.
    planned_dates: HashSet<SystemTime>,
    /// The plan's own folders, from the project's root.
    shared_folders: HashSet<&'a str>,
    /// How each wheel of the plan is installed, by its name.
    wheels: HashMap<&'a str, Standing>,
    /// The packages that are not as the plan has them, each with the kind of its files.
    others: Vec<(Distribution, Kind)>,
    /// For each file in their records, the positions in `others` of those that list it.
    listed_by: HashMap<PathBuf, Vec<usize>>,
    venv_files: VenvFiles<'a>,
}

/// How a wheel of the plan is installed.
#[derive(Clone, Copy, PartialEq)]
enum Standing {
    AsPlanned,
    /// The same version is there, but by another installer or in a copy.
    SameVersion,
    /// It has been uninstalled or replaced, or has never been there.
    Absent,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Kind {
    Planned,
    Superseded,
    Guest,
    Work,
}

impl<'a> PythonEvidence<'a> {
    pub(super) fn new(root: &'a Path, plan: &'a Plan) -> Self {
        Self { root, plan, survey: OnceCell::new() }
    }

    fn judge_one(&self, survey: &Survey<'_>, path: &Path) -> Provenance {
        let text = spelling(path);
        let kinds = survey.kinds_at(&self.root.join(path));
        let has = |kind| kinds.contains(&kind);
        let Some(place) = self.plan.place(&text) else {
            let is_for_another_python = lineage(&text).nth(2).is_some_and(|folder| {
                folder.starts_with(&format!("{VENV}/lib/python")) && !survey.shared_folders.contains(folder)
            });
            let is_in_the_way = is_for_another_python
                || survey.venv_files.is_another_makers(&self.root.join(path))
                || self.plan.has(&text)
                || survey.shared_folders.contains(&*text)
                || !self.plan.roots.contains(VENV);
            return match (has(Kind::Work), has(Kind::Guest)) {
                // An edited package whose version has gone must not stay where it could still be imported.
                (true, _) if is_in_the_way || has(Kind::Superseded) || has(Kind::Planned) => Provenance::HandMade,
                (true, _) => Provenance::Tools,
                (false, true) if !is_in_the_way => Provenance::Guest,
                (false, _) => Provenance::Installers,
            };
        };
        let condition = match (has(Kind::Work), self.standing_of(survey, place)) {
            (true, Standing::Absent) => return Provenance::HandMade,
            (true, _) => Condition::Edited,
            (false, Standing::AsPlanned) if !has(Kind::Superseded) => Condition::Untouched,
            (false, _) => return Provenance::Installers,
        };
        let key = self.plan.package(place.package).digest.key();
        Provenance::Packages(BTreeMap::from([(text, Finding { key, condition })]))
    }

    fn standing_of(&self, survey: &Survey<'_>, place: &Place) -> Standing {
        let package = self.plan.package(place.package);
        if !package.recipe().is_some_and(|recipe| matches!(**recipe, Recipe::Text { .. })) {
            return survey.wheels.get(package.name.as_str()).copied().unwrap_or(Standing::Absent);
        }
        // The empty environment's files name its path and its interpreter.
        let planned_links = self.plan.links.iter().filter_map(|link| self.plan.link_text(link.path.as_str()));
        let is_same_python = program_of(&survey.venv)
            .is_some_and(|program| planned_links.map(PathBuf::from).any(|text| text == program));
        let is_alike = is_same_python && survey.dates == Dates::AsInstalled && survey.venv_files.has_same_maker();
        if is_alike { Standing::AsPlanned } else { Standing::Absent }
    }

    /// Whether a real folder is only there to hold what several packages and people have put in it.
    fn holds_others(&self, survey: &Survey<'_>, path: &Path) -> bool {
        let text = spelling(path);
        let folder = self.root.join(path);
        if !std::fs::symlink_metadata(&folder).is_ok_and(|found| found.is_dir()) || self.plan.has(&text) {
            return false;
        }
        let is_above_packages = text == VENV
            || lineage(&text).count() <= 3 && text.starts_with(&format!("{VENV}/lib"))
            || folder.ends_with("site-packages");
        is_above_packages || survey.shared_folders.contains(&*text) || folder == survey.venv.join(LAYOUT.bins)
    }
}

impl Evidence for PythonEvidence<'_> {
    fn judge(&self, mut paths: Vec<PathBuf>) -> Result<Vec<(PathBuf, Provenance)>> {
        let mut judged = Vec::new();
        while let Some(path) = paths.pop() {
            let survey = self.survey.get_or_init(|| Survey::new(self.root, self.plan));
            let name = path.file_name().and_then(|name| name.to_str()).unwrap_or_default();
            let is_at_the_top = path.parent() == Some(Path::new(VENV));
            if name == STAGING
                || LAYOUT.is_cache_folder(&path)
                || (is_at_the_top && LAYOUT.installer_files.contains(&name))
            {
                judged.push((path, Provenance::Installers));
            } else if is_at_the_top && (name.starts_with('.') || [SET_ASIDE, EDITS].contains(&name)) {
                judged.push((path, Provenance::Tools));
            } else if self.holds_others(survey, &path) {
                for entry in fs_err::read_dir(self.root.join(&path))? {
                    paths.push(path.join(entry?.file_name()));
                }
            } else {
                let provenance = self.judge_one(survey, &path);
                judged.push((path, provenance));
            }
        }
        Ok(judged)
    }
}

impl<'a> Survey<'a> {
    fn new(root: &Path, plan: &'a Plan) -> Self {
        let venv = root.join(VENV);
        let places = Vec::from_iter(plan.places.iter().filter(|place| place.path.below(VENV).is_some()));
        let date_of = |place: &Place| plan.package(place.package).digest.key().mtime();
        let above = places.iter().filter_map(|place| Some(place.path.as_str().rsplit_once('/')?.0));
        let shared_folders =
            HashSet::from_iter(above.chain(plan.folders.iter().map(|folder| folder.as_str())).flat_map(lineage));
        let described = places.iter().filter(|place| place.path.as_str().ends_with(".dist-info"));
        let described =
            HashMap::<_, _>::from_iter(described.map(|place| (plan.package(place.package).name.as_str(), *place)));

        let mut wheels = HashMap::new();
        let mut others = Vec::new();
        for version in std::fs::read_dir(venv.join("lib")).into_iter().flatten().flatten() {
            let site_packages = version.path().join("site-packages");
            // What is installed for another version of Python is of no use any more.
            let is_in_use = plan.folders.iter().any(|folder| root.join(folder.as_str()) == site_packages);
            for dist_info in dist_infos(&site_packages) {
                let planned = described.get_key_value(dist_info.name.as_str()).filter(|_| is_in_use);
                if let Some((&name, place)) =
                    planned.filter(|(_, place)| root.join(place.path.as_str()) == dist_info.folder)
                {
                    if dist_info.mtime == Some(date_of(place)) {
                        wheels.insert(name, Standing::AsPlanned);
                        continue;
                    }
                    wheels.insert(name, Standing::SameVersion);
                }
                let distribution = dist_info.read(&venv);
                let is_guest = is_in_use && planned.is_none() && !distribution.is_mochis;
                others.push((distribution, if is_guest { Kind::Guest } else { Kind::Superseded }));
            }
        }
        let mut listed_by = HashMap::<_, Vec<_>>::new();
        for (position, (distribution, _)) in others.iter().enumerate() {
            for path in distribution.files.keys() {
                listed_by.entry(path.clone()).or_default().push(position);
            }
        }
        Self {
            dates: Dates::in_venv(&venv),
            planned_dates: places.iter().map(|place| date_of(place)).collect(),
            venv_files: VenvFiles::new(&venv, plan),
            venv,
            shared_folders,
            wheels,
            others,
            listed_by,
        }
    }

    /// The kinds of the files at and below a path.
    fn kinds_at(&self, path: &Path) -> HashSet<Kind> {
        match std::fs::symlink_metadata(path) {
            Ok(found) if found.is_dir() => {
                let files = disk::files_below(path, |folder| LAYOUT.is_cache_folder(folder));
                files.into_iter().map(|(file, size, mtime)| self.kind_of(&path.join(file), size, mtime)).collect()
            }
            Ok(found) => [self.kind_of(path, found.len(), found.modified().ok().filter(|_| found.is_file()))].into(),
            Err(_) => HashSet::new(),
        }
    }

    /// `mtime` is `None` for what is no regular file.
    fn kind_of(&self, path: &Path, size: u64, mtime: Option<SystemTime>) -> Kind {
        if mtime.is_some_and(|mtime| self.planned_dates.contains(&mtime)) {
            return Kind::Planned;
        }
        let mut listers = self.listed_by.get(path).into_iter().flatten().map(|&position| &self.others[position]);
        if let Some((_, kind)) =
            listers.find(|(distribution, _)| distribution.vouches_for(path, size, mtime, self.dates))
        {
            return *kind;
        }
        if self.venv_files.is_as_made(path, mtime) { Kind::Superseded } else { Kind::Work }
    }
}
