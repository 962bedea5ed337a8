//! Small building blocks that most other modules use.
//!
//! | files | their job |
//! |---|---|
//! | `digest`, `checksum`, `name` | what identifies a package: its hashes and its name |
//! | `disk`, `text`, `density` | read and write files safely, whoever has made them |
//! | `encoding`, `wire`, `serde_text`, `released` | the spellings of what is hashed or stored |
//! | `home`, `checkouts` | where a user's and a project's state is kept |
//! | `environment`, `process` | this process's variables, and what is known of other processes |
//! | `parallel` | spreads blocking work over threads |

pub(crate) mod checkouts;
pub(crate) mod checksum;
pub(crate) mod density;
pub(crate) mod digest;
pub(crate) mod disk;
pub(crate) mod encoding;
pub(crate) mod environment;
pub(crate) mod home;
pub(crate) mod name;
pub(crate) mod parallel;
pub(crate) mod process;
pub(crate) mod released;
pub(crate) mod serde_text;
pub(crate) mod text;
pub(crate) mod wire;
