//! Remembers which command has read which packages, and what was guessed for it. It is only ever shown to the user, by
//! `mochi status --downloads`, and steers nothing.
//!
//! A package counts for the first command that looks inside it, since the kernel answers later ones from its cache. A
//! command is a process, together with the children that run the same program, as a test runner's workers do.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::ffi::OsString;
use std::path::Path;
use std::sync::Arc;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::runtime::Handle;

use crate::basics::digest::Key;
use crate::basics::process::Process;
use crate::fetch::{Need, Slot};

/// Past this many commands, the oldest are counted as one.
const MOST_COMMANDS: usize = 100;
const MOST_NAME_CHARACTERS: usize = 60;

/// What one command has had fetched. The fields are keys of `status --downloads --json`.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct CommandDownloads {
    pub(crate) command: String,
    pub(crate) pid: Option<u32>,
    /// The packages that it was the first to read.
    pub(crate) read: Vec<Downloaded>,
    /// The packages that were fetched ahead of it, and that nothing has read.
    pub(crate) prefetched_unread: Vec<Downloaded>,
    /// All that it has had downloaded, read or not.
    pub(crate) bytes: u64,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Downloaded {
    pub(crate) package: String,
    /// It is 0 for a package that was in the store already.
    pub(crate) bytes: u64,
}

#[derive(Default)]
pub(super) struct Activity {
    /// The commands in the order in which they were last active.
    commands: VecDeque<CommandRecord>,
    /// The number of the command that was the first to read each package.
    first_readers: HashMap<Key, (u64, Arc<Slot>)>,
    /// The number of the command for which each package was last guessed.
    guessed_for: HashMap<Key, (u64, Arc<Slot>, Need)>,
    next_number: u64,
}

struct CommandRecord {
    number: u64,
    process: Process,
    /// It tells the process from a later one with the same pid.
    started_at: Option<u64>,
    /// The file that the process runs. A launcher's changes when it starts the real program.
    program: Option<String>,
    /// Another thread fills it in, since reading a command line can wait on our own mount.
    name: Arc<Mutex<String>>,
}

impl Activity {
    /// Notes that a thread has come to a package.
    pub(super) fn note_reader(&mut self, thread: u32, slot: &Arc<Slot>, runtime: &Handle) {
        if self.first_readers.contains_key(&slot.key) {
            return;
        }
        let number = self.command_of(Process::of_thread(thread), runtime);
        self.first_readers.insert(slot.key, (number, slot.clone()));
    }

    /// Notes a guess, which counts for the command that was last active.
    pub(super) fn note_guess(&mut self, slot: &Arc<Slot>, need: Need) {
        if let Some(command) = self.commands.back() {
            self.guessed_for.insert(slot.key, (command.number, slot.clone(), need));
        }
    }

    fn position_of(&self, process: Process) -> Option<usize> {
        let position = self.commands.iter().rposition(|command| command.process == process)?;
        // A process that has ended meanwhile has no start, and is still the one that asked.
        let is_the_same = process.started_at().is_none_or(|start| self.commands[position].started_at == Some(start));
        is_the_same.then_some(position)
    }

    /// Finds or adds the command that a process belongs to, makes it the last, and returns its number.
    fn command_of(&mut self, process: Process, runtime: &Handle) -> u64 {
        let program = process.program_name();
        let of_parent = || self.position_of(process.parent()?).filter(|&at| self.commands[at].program == program);
        let known = self.position_of(process).or_else(of_parent).and_then(|position| self.commands.remove(position));
        let mut command = known.unwrap_or_else(|| {
            self.next_number += 1;
            let name = Arc::new(Mutex::new("a process that has ended".into()));
            CommandRecord { number: self.next_number, process, started_at: process.started_at(), program: None, name }
        });
        if program.is_some() && command.program != program {
            command.program = program;
            let name = command.name.clone();
            runtime.spawn_blocking(move || {
                if let Some(found) = short_name(&process.arguments()) {
                    *name.lock() = found;
                }
            });
        }
        let number = command.number;
        self.commands.push_back(command);
        if self.commands.len() > MOST_COMMANDS {
            self.commands.pop_front();
        }
        number
    }

    /// Describes the commands in the order in which they began. `all` has the slots of the plan, so that what no command
    /// accounts for is listed too.
    pub(super) fn report<'a>(&self, all: impl Iterator<Item = &'a Arc<Slot>>) -> Vec<CommandDownloads> {
        const EARLIER: u64 = 0;
        const NO_COMMAND: u64 = u64::MAX;
        let named = |command: &str| CommandDownloads { command: command.into(), ..Default::default() };
        let mut rows = BTreeMap::from([
            (EARLIER, named("earlier commands")),
            (NO_COMMAND, named("a profile, a pack or `--prefetch all`")),
        ]);
        for CommandRecord { number, process, name, .. } in &self.commands {
            rows.insert(*number, CommandDownloads { pid: Some(process.0), ..named(&name.lock()) });
        }
        let mut slots = BTreeMap::from_iter(all.map(|slot| (slot.key, slot)));
        slots.extend(self.first_readers.values().map(|(_, slot)| (slot.key, slot)));
        slots.extend(self.guessed_for.values().map(|(_, slot, _)| (slot.key, slot)));
        for (key, slot) in slots {
            let package = slot.package();
            let bytes = slot.downloaded();
            let guess = self.guessed_for.get(&key);
            let is_read = slot.is_wanted(Need::Listing) && guess.is_none_or(|(_, _, need)| slot.is_wanted(*need));
            let reader = self.first_readers.get(&key).map(|(number, _)| *number);
            // A package that is made from others is no download, and its inputs are listed.
            if package.recipe().is_some() || (bytes == 0 && reader.is_none()) {
                continue;
            }
            let number = reader.or(guess.map(|(number, ..)| *number)).unwrap_or(NO_COMMAND);
            let number = if rows.contains_key(&number) { number } else { EARLIER };
            let row = rows.entry(number).or_default();
            let list = if is_read || reader.is_some() { &mut row.read } else { &mut row.prefetched_unread };
            list.push(Downloaded { package: format!("{}@{}", package.name, package.version), bytes });
            row.bytes += bytes;
        }
        rows.retain(|_, row| !row.read.is_empty() || !row.prefetched_unread.is_empty());
        for list in rows.values_mut().flat_map(|row| [&mut row.read, &mut row.prefetched_unread]) {
            list.sort_by(|a, b| b.bytes.cmp(&a.bytes).then_with(|| a.package.cmp(&b.package)));
        }
        rows.into_values().collect()
    }
}

/// Shortens a command line to what a person knows it by. Absolute paths lose their folders, and flags with a value
/// are left out, since such a value may be a secret. Returns `None` for a process that has ended.
fn short_name(arguments: &[OsString]) -> Option<String> {
    let mut words = Vec::new();
    for (position, argument) in arguments.iter().enumerate() {
        let word = argument.to_string_lossy();
        let is_path = position == 0 || word.starts_with('/') || word.contains("/.");
        match Path::new(argument).file_name() {
            _ if word.is_empty() || (word.starts_with('-') && word.contains('=')) => {}
            Some(name) if is_path && !word.contains(' ') => words.push(name.to_string_lossy()),
            _ => words.push(word),
        }
    }
    let line = Vec::from_iter(words.iter().flat_map(|word| word.split_whitespace())).join(" ");
    match line.char_indices().nth(MOST_NAME_CHARACTERS) {
        Some((end, _)) => Some(format!("{}…", &line[..end])),
        None => (!line.is_empty()).then_some(line),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_command_is_named_by_its_script_and_arguments() {
        let name = |line: &str| short_name(&Vec::from_iter(line.split('|').map(OsString::from)));
        assert_eq!(name("/usr/bin/node|/app/libs/.run/lint|src/a.js").unwrap(), "node lint src/a.js");
        assert_eq!(name("node|--token=secret|libs/.run/test|--watch").unwrap(), "node test --watch");
        assert_eq!(name("tool test|||").unwrap(), "tool test");
        assert_eq!(name(&"é".repeat(70)).unwrap(), format!("{}…", "é".repeat(60)));
        assert_eq!(name(""), None);
    }
}
