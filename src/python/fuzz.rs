//! The entry points for fuzzing the parsers of what a wheel says of itself.

use super::entry_points;

/// Asserts that no entry point which is accepted can add a line to its launcher.
pub fn entry_points(text: &str) {
    let lines = |text| {
        entry_points::commands(text).into_iter().flatten().map(|(_, point)| point.launcher("#!").lines().count())
    };
    let usual = lines("[console_scripts]\na = b:c").next();
    assert!(lines(&format!("[console_scripts]\n{text}")).all(|count| Some(count) == usual));
}
