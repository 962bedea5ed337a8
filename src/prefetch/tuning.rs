//! Every number that steers prefetching is here. `cargo bench -- real` measures a change to any of them.

use std::time::Duration;

/// The bytes of guesses that may lie unread from the start of a command. With the requests that are on
/// their way when it runs out, a command wastes less than 5 MB.
pub(super) const FIRST_BUDGET: u64 = 3_500_000;
/// Each right guess adds its size to the budget, up to this many percent of all that readers have needed.
pub(super) const PERCENT_OF_READ: u64 = 35;
/// A package's own dependencies are read more often than those further down, so only they get this last
/// part of the budget.
pub(super) const RESERVE: u64 = 1_200_000;

/// What a guess is charged until the server has said how large it is.
pub(super) const EXPECTED_SIZE: u64 = 32_000;
/// What each guess is charged beside its bytes, for the request and the unpacking.
pub(super) const OVERHEAD: u64 = 8_000;
/// About this much of an archive is on the link before its download can be broken off. So a smaller
/// one is always taken, and a larger one that is broken off is charged this.
pub(super) const SENT_ANYWAY: u64 = 128_000;
/// A right guess saves one round trip whatever its size, so the budget is best spent on small packages.
/// One dependency may take this many percent of what is left of it.
pub(super) const PERCENT_FOR_ONE: u64 = 33;

/// After this long with no new package, the next reader counts as another command, with a new budget.
pub(super) const END_OF_COMMAND: Duration = Duration::from_secs(10);
/// A module loader opens a package and then loads its code. After this many packages in a row whose code nobody has
/// loaded, opening one is no longer taken as a sign that it will run.
pub(super) const MOST_OPENED_IN_VAIN: u32 = 2;

/// The suspicion at which a run of unforeseen packages is taken for a crawl.
pub(super) const CRAWL_SUSPICION: u32 = 24;
/// The suspicion that an unforeseen package adds, for each kind of [`Access`](super::Access).
pub(super) const SUSPICION_BY_NAME: u32 = 1;
pub(super) const SUSPICION_OF_LISTING: u32 = 3;
pub(super) const SUSPICION_OF_WALK: u32 = 8;
/// A longer gap between two packages ends a crawl.
pub(super) const CRAWL_GAP: Duration = Duration::from_secs(2);
/// For each package that a crawler comes to, this many more are guessed.
pub(super) const CRAWL_GROWTH: usize = 4;
/// A crawl is certain after this many right guesses, if at most half as many packages have come unforeseen
/// meanwhile. The rest is then fetched with no budget, which saves a third of a walk through all files.
pub(super) const CERTAIN_CRAWL: usize = 12;

/// How much of each source file is read. Imports stand at the top.
pub(crate) const HEAD_OF_A_SOURCE_FILE: u64 = 8 << 10;

/// A package that more scripts than this import says nothing of which script is being loaded.
pub(crate) const MOST_IMPORTERS: usize = 32;

/// Imports are not looked for in a project with more files and folders than this.
pub(crate) const MOST_PROJECT_ENTRIES: usize = 20_000;
