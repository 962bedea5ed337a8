//! Reads, writes and serves registries and the shared cache, which are static files behind `file:`, `http(s):` or `s3:`
//! URLs.
//!
//! - `address` parses the addresses that users write, and `config` reads the user's list of registries.
//! - `layout` says where each file is in a registry.
//! - `net` reads URLs, with retries and mirrors, and `index` reads a package's versions through it.
//! - `writer` writes to a folder or a bucket, and `publish` adds and yanks versions through it.
//! - `serve` is an HTTP server for a registry's folder.

pub(crate) mod address;
pub(crate) mod config;
pub(crate) mod index;
pub(crate) mod layout;
pub(crate) mod net;
pub(crate) mod publish;
pub(crate) mod serve;
mod writer;

pub(crate) use writer::Writer;
