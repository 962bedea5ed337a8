//! Recognises the files that uv, `venv` or virtualenv puts in an environment before any package is installed.
//!
//! No record lists them, and people do edit them: `activate` to set variables, and `pyvenv.cfg` to see the system's
//! packages. So such a file counts as its maker's only if it has the text that the plan has. One from another maker is
//! set aside, since nothing can show that it is as that maker wrote it.

use std::collections::{BTreeMap, HashMap};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use super::{LAYOUT, VENV};
use crate::basics::digest::Key;
use crate::basics::disk;
use crate::fs::protocol::EDITS;
use crate::plan::Plan;
use crate::plan::path::spelling;
use crate::plan::recipe::Recipe;

pub(super) const CONFIG: &str = "pyvenv.cfg";
/// The keys of a `pyvenv.cfg` that only say how the environment was made.
const DESCRIPTIVE_KEYS: [&str; 12] = [
    "base-exec-prefix",
    "base-executable",
    "base-prefix",
    "command",
    "executable",
    "home",
    "implementation",
    "seed",
    "uv",
    "version",
    "version_info",
    "virtualenv",
];

/// Whether there is an environment at `venv`, and it has no trace of mochi.
pub(super) fn is_another_tools(venv: &Path) -> bool {
    let has_mochis_date = |path: &str| {
        std::fs::metadata(venv.join(path))
            .and_then(|file| file.modified())
            .is_ok_and(|date| date <= Key::latest_mtime())
    };
    // A person may have edited some of these, and hardly all.
    let has_mochis_files = [CONFIG, ".gitignore", "bin/activate"].into_iter().any(has_mochis_date);
    venv.join(CONFIG).exists() && !has_mochis_files && !venv.join(EDITS).exists()
}

/// The flags of `uv venv` by which another tool's environment works in a way that one of mochi's does not.
pub(super) fn special_flags(venv: &Path) -> Vec<&'static str> {
    const FLAGS: [(&str, &str); 2] =
        [("include-system-site-packages", "--system-site-packages"), ("relocatable", "--relocatable")];
    if !is_another_tools(venv) {
        return Vec::new();
    }
    let config = VenvConfig::read(venv);
    FLAGS.into_iter().filter(|(key, _)| config.is_on(key)).map(|(_, flag)| flag).collect()
}

/// The settings in a `pyvenv.cfg`.
struct VenvConfig(BTreeMap<String, String>);

impl VenvConfig {
    /// An environment that has no such file has no settings.
    fn read(venv: &Path) -> Self {
        Self::parse(&String::from_utf8_lossy(&disk::read(venv.join(CONFIG)).unwrap_or_default()))
    }

    fn parse(text: &str) -> Self {
        let pairs =
            text.lines().filter(|line| !line.trim().is_empty()).map(|line| line.split_once('=').unwrap_or((line, "")));
        Self(pairs.map(|(key, value)| (key.trim().to_lowercase(), value.trim().to_owned())).collect())
    }

    fn is_on(&self, key: &str) -> bool {
        self.0.get(key).is_some_and(|value| value.eq_ignore_ascii_case("true"))
    }

    /// The name that the environment has in a shell's prompt. Python's own `venv` puts it in quotes.
    fn prompt(&self) -> Option<&str> {
        Some(self.0.get("prompt")?.trim_matches('\''))
    }

    /// Whether it has nothing that a person could have chosen, and that the `planned` one lacks.
    /// `uv venv` names an environment after the `folder` of its project.
    fn adds_nothing_to(&self, planned: &Self, folder: &str) -> bool {
        self.0.iter().all(|(key, value)| {
            DESCRIPTIVE_KEYS.contains(&key.as_str())
                || planned.0.get(key) == Some(value)
                || (key == "prompt" && value == folder)
        })
    }

    /// The releases of uv and of virtualenv that it names. Python's own `venv` names neither.
    fn maker(&self) -> [Option<&String>; 2] {
        ["uv", "virtualenv"].map(|key| self.0.get(key))
    }
}

/// The files of the environment at `venv`, held against those of a plan.
pub(super) struct VenvFiles<'a> {
    venv: PathBuf,
    config: VenvConfig,
    planned_config: VenvConfig,
    /// The planned text of each file, by its name.
    texts: HashMap<&'a str, &'a str>,
}

impl<'a> VenvFiles<'a> {
    pub(super) fn new(venv: &Path, plan: &'a Plan) -> Self {
        let mut texts = HashMap::new();
        for place in plan.places.iter().filter(|place| place.path.below(VENV).is_some()) {
            if let Some(Recipe::Text { text, .. }) = plan.package(place.package).recipe().map(|recipe| &**recipe) {
                texts.insert(place.path.file_name(), text.as_str());
            }
        }
        let planned_config = VenvConfig::parse(texts.get(CONFIG).unwrap_or(&""));
        Self { venv: venv.into(), config: VenvConfig::read(venv), planned_config, texts }
    }

    /// Whether the same tool has made the environment as the plan's, so that a difference is a person's edit.
    pub(super) fn has_same_maker(&self) -> bool {
        self.planned_config.maker() == self.config.maker()
    }

    /// Whether the file has come with an environment that another tool has made than the plan's.
    pub(super) fn is_another_makers(&self, path: &Path) -> bool {
        !self.has_same_maker() && comes_with_an_empty_venv(&self.inside(path))
    }

    fn inside(&self, path: &Path) -> String {
        path.strip_prefix(&self.venv).map(spelling).unwrap_or_default()
    }

    /// Whether a script has the `planned` text, but for the environment's name in the prompt.
    fn is_worded_as(&self, text: &str, planned: &str) -> bool {
        // Where no name is given, uv writes none, and Python's own `venv` that of the folder.
        let names = self.config.prompt().map_or(vec!["", VENV], |name| vec![name]);
        let is_renamed = |line: &str, planned: &str| {
            self.planned_config
                .prompt()
                .is_some_and(|ours| names.iter().any(|name| line == planned.replace(ours, name)))
        };
        text.lines().count() == planned.lines().count()
            && text.lines().zip(planned.lines()).all(|(line, planned)| line == planned || is_renamed(line, planned))
    }

    /// Whether the file is as the environment's maker has left it. `mtime` is `None` for what is no regular file.
    pub(super) fn is_as_made(&self, path: &Path, mtime: Option<SystemTime>) -> bool {
        let inside = self.inside(path);
        if !comes_with_an_empty_venv(&inside) {
            return false;
        }
        if mtime.is_none_or(|mtime| mtime <= Key::latest_mtime()) {
            return true;
        }
        let Some(planned) = inside.rsplit('/').next().and_then(|name| self.texts.get(name)) else { return false };
        if inside == CONFIG {
            let folder = self.venv.parent().and_then(Path::file_name).unwrap_or_default();
            return self.config.adds_nothing_to(&self.planned_config, &folder.to_string_lossy());
        }
        disk::read(path).is_ok_and(|bytes| self.is_worded_as(&String::from_utf8_lossy(&bytes), planned))
    }
}

/// Whether any maker has a file at this path, which is from the environment's top.
fn comes_with_an_empty_venv(path: &str) -> bool {
    const SCRIPTS: [&str; 4] = ["activate", "activate_this", "deactivate", "pydoc"];
    const INTERPRETERS: [&str; 4] = ["python", "pypy", "graalpy", "𝜋thon"];
    match path.split_once('/') {
        Some((folder, name)) if folder == LAYOUT.bins => {
            let stem = name.split('.').next().unwrap_or(name).to_lowercase();
            SCRIPTS.contains(&&*stem) || INTERPRETERS.contains(&stem.trim_end_matches(|c: char| c.is_ascii_digit()))
        }
        Some(_) => path.ends_with("/site-packages/_virtualenv.py") || path.ends_with("/site-packages/_virtualenv.pth"),
        None => [CONFIG, "CACHEDIR.TAG", "lib64"].contains(&path),
    }
}
