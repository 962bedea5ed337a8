//! Writes a lock as its canonical text: the same bytes for the same solution, on every machine.
//!
//! The quick parser in `read` matches this layout literally, so the two must change together.

use std::collections::BTreeSet;
use std::fmt::{self, Display, Write};
use std::path::Path;

use super::{FORMAT, HASH_PREFIX, LOCKFILE, Lock};
use crate::basics::disk::{self, Audience};
use crate::basics::name::Name;
use crate::error::Result;
use crate::solver::Capability;

impl Lock {
    pub(crate) fn save(&self, root: &Path) -> Result<()> {
        let _span = tracing::debug_span!("lockfile.write").entered();
        Ok(disk::replace(&root.join(LOCKFILE), self.to_string().as_bytes(), Audience::Shared)?)
    }
}

impl Display for Lock {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "version = {FORMAT}")?;
        writeln!(f, "mochi = \"{}\"", env!("CARGO_PKG_VERSION"))?;
        writeln!(f, "manifest = {}", Quoted(&self.manifest))?;
        writeln!(f, "manifest_hash = \"{HASH_PREFIX}{}\"", self.manifest_hash)?;
        for package in &self.packages {
            writeln!(f, "\n[[package]]\nname = \"{}\"\nversion = \"{}\"", package.name, package.version)?;
            writeln!(f, "source = {}", Quoted(&package.source.to_string()))?;
            if let Some(reference) = &package.reference {
                writeln!(f, "reference = {}", Quoted(reference))?;
            }
            for (key, hash) in [
                ("blake3", package.blake3.map(|hash| hash.0)),
                ("sha256", package.sha256.map(|hash| hash.0)),
                ("tree", package.tree.map(|hash| hash.0)),
            ] {
                if let Some(hash) = hash {
                    writeln!(f, "{key} = \"{}\"", hex::encode(hash))?;
                }
            }
            if !package.capabilities.is_empty() {
                writeln!(f, "capabilities = {}", List(&package.capabilities))?;
            }
            if !package.dependencies.is_empty() {
                writeln!(f, "\n[package.dependencies]")?;
            }
            for (name, version) in &package.dependencies {
                writeln!(f, "{} = \"{version}\"", TomlKey(name))?;
            }
        }
        if !self.capabilities_seen.is_empty() {
            writeln!(f, "\n[capabilities-seen]")?;
        }
        for (name, capabilities) in &self.capabilities_seen {
            writeln!(f, "{} = {}", TomlKey(name), List(capabilities))?;
        }
        for (key, value) in &self.foreign {
            write!(f, "\n{}", toml::Table::from_iter([(key.clone(), value.clone())]))?;
        }
        Ok(())
    }
}

/// Shows text as a TOML string. A TOML library is free to change its quoting between versions, and a lock's bytes must
/// not change.
struct Quoted<'a>(&'a str);

impl Display for Quoted<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_char('"')?;
        for c in self.0.chars() {
            match c {
                '"' | '\\' => write!(f, "\\{c}")?,
                c if c.is_control() => write!(f, "\\u{:04X}", u32::from(c))?,
                c => f.write_char(c)?,
            }
        }
        f.write_char('"')
    }
}

/// Shows a package's name as a TOML key, in quotes only if it has a scope.
struct TomlKey<'a>(&'a Name);

impl Display for TomlKey<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (scope, _) = self.0.parts();
        if scope.is_some() { Quoted(self.0.as_str()).fmt(f) } else { self.0.fmt(f) }
    }
}

/// Shows capabilities as a TOML array on one line.
struct List<'a>(&'a BTreeSet<Capability>);

impl Display for List<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let quoted: Vec<_> = self.0.iter().map(|capability| Quoted(&capability.0).to_string()).collect();
        write!(f, "[{}]", quoted.join(", "))
    }
}
