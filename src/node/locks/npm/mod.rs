//! npm's `package-lock.json`.

mod drift;
pub(crate) mod hidden;
mod legacy;
mod overrides;
pub(crate) mod read;
