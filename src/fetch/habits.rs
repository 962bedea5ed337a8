//! Learns which packages each of a project's scripts reads, and fetches those as soon as the script
//! starts to read in any checkout on this machine. Every package manager names the script in its
//! environment.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

use super::profile::Profile;
use super::{Fetcher, Slot};
use crate::basics::digest::{Blake3, Key};
use crate::store::Shelf;

const NAMING: [&str; 3] = ["npm_package_name=", "npm_lifecycle_event=", "npm_lifecycle_script="];
/// After this long with no new package, what has been learnt is saved.
const QUIET: Duration = Duration::from_millis(500);

#[derive(Default)]
pub(super) struct Habits {
    state: Mutex<State>,
    news: Condvar,
}

#[derive(Default)]
struct State {
    /// Packages that a thread has been the first to look into.
    looks: VecDeque<(u32, Arc<Slot>)>,
    is_watched: bool,
    has_had_a_reader: bool,
    scripts: HashMap<Blake3, Habit>,
}

#[derive(Default)]
struct Habit {
    slots: HashMap<Key, Arc<Slot>>,
    /// What an earlier run read. We do not see a script read what another has read before it.
    earlier: Profile,
    is_saved: bool,
}

/// The variables that name the script which a thread belongs to, if it does.
fn script_of(thread: u32) -> Option<Vec<u8>> {
    let environment = std::fs::read(format!("/proc/{thread}/environ")).ok()?;
    let find = |name: &str| environment.split(|&byte| byte == 0).find(|entry| entry.starts_with(name.as_bytes()));
    let found = NAMING.map(find);
    found[1].map(|_| found.map(Option::unwrap_or_default).join(&0))
}

impl Fetcher {
    /// The work is another thread's: reading a process's environment can wait on a fault in our mount.
    pub(crate) fn note_reader(self: &Arc<Self>, slot: &Arc<Slot>, thread: u32) {
        let mut state = self.habits.state.lock();
        state.looks.push_back((thread, slot.clone()));
        if !state.is_watched {
            let fetcher = self.clone();
            state.is_watched = std::thread::Builder::new().name("habits".into()).spawn(move || fetcher.learn()).is_ok();
        }
        self.habits.news.notify_one();
    }

    fn learn(self: &Arc<Self>) {
        let mut scripts = HashMap::new();
        while let Some((thread, slot)) = self.next_look() {
            let project = || self.job().plan.name.clone().unwrap_or_default();
            let name = |script: Vec<u8>| Blake3::of(&[project().as_bytes(), b"\0", &script].concat());
            let script = *scripts.entry(thread).or_insert_with(|| script_of(thread).map(name));
            let mut state = self.habits.state.lock();
            let is_first = !std::mem::replace(&mut state.has_had_a_reader, true);
            let Some(script) = script else { continue };
            let habit = state.scripts.entry(script).or_insert_with(|| {
                let note = self.store.read_note(Shelf::Habits, script);
                let earlier: Profile = note.and_then(|bytes| serde_json::from_slice(&bytes).ok()).unwrap_or_default();
                self.guess_profile(&earlier);
                // The first reader of a mount shows all that it reads, so what it no longer does is forgotten.
                Habit { earlier: if is_first { Profile::default() } else { earlier }, ..Habit::default() }
            });
            habit.slots.insert(slot.key, slot);
            habit.is_saved = false;
        }
        self.save_habits();
    }

    fn next_look(&self) -> Option<(u32, Arc<Slot>)> {
        let mut state = self.habits.state.lock();
        self.habits.news.wait_while_for(&mut state, |state| state.looks.is_empty(), QUIET);
        state.is_watched = !state.looks.is_empty();
        state.looks.pop_front()
    }

    pub(super) fn save_habits(&self) {
        let (plan, mut state) = (self.job().plan.clone(), self.habits.state.lock());
        let mut notes = Vec::new();
        for (script, habit) in state.scripts.iter_mut().filter(|(_, habit)| !habit.is_saved) {
            let earlier = habit.earlier.select(&plan).into_iter().map(|(id, need)| (plan.package(id).clone(), need));
            let profile = Profile::from_iter(super::archives(habit.slots.values()).chain(earlier));
            notes.extend(serde_json::to_vec(&profile).map(|bytes| (*script, bytes)));
            habit.is_saved = true;
        }
        drop(state);
        notes.iter().for_each(|(script, bytes)| self.store.write_note(Shelf::Habits, *script, &[bytes]));
    }
}
