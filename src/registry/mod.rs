//! Registries and the shared cache: static files behind `file:`, `http(s):` or `s3:` URLs.

pub(crate) mod address;
pub(crate) mod config;
pub(crate) mod index;
pub(crate) mod layout;
pub(crate) mod net;
pub(crate) mod publish;
pub(crate) mod serve;
mod writer;

pub(crate) use writer::Writer;
