//! Decides which package gets a command's name, where several in one `node_modules` offer it.

/// ASCII's punctuation in the order of `localeCompare`, which puts it before digits and letters.
const PUNCTUATION: &str = " _-,;:!?.'\"()[]{}@*/\\&#%`^+<=>|~$";

/// A sort key for packages, of which the least wins. npm links dependencies before workspaces, and each kind in
/// the order that `localeCompare` gives their paths.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct BinPrecedence {
    is_link: bool,
    /// The rank of each character of the path, ignoring case.
    letters: Vec<usize>,
    /// Case only breaks ties, and then small letters come first.
    capitals: Vec<bool>,
}

impl BinPrecedence {
    pub(super) fn new(folder: &str, is_link: bool) -> Self {
        let weight = |c: char| PUNCTUATION.find(c).unwrap_or(PUNCTUATION.len() + c.to_ascii_lowercase() as usize);
        Self {
            is_link,
            letters: folder.chars().map(weight).collect(),
            capitals: folder.chars().map(|c| c.is_ascii_uppercase()).collect(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_sort_as_they_do_in_javascript() {
        let sorted = ["@x/z", "1", "a", "A", "a_b", "a-b", "a.b", "a~b", "a0", "ab", "aB", "Ab", "b", "Z"];
        let mut names = sorted;
        names.reverse();
        names.sort_by_key(|name| BinPrecedence::new(name, false));
        assert_eq!(names, sorted);
        assert!(BinPrecedence::new("z", false) < BinPrecedence::new("a", true));
    }
}
