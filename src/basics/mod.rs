//! Small things that most other modules use.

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
