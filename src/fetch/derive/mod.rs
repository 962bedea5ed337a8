//! Follows a recipe: makes an archive from the packages that it names.

mod commands;
mod patch;

use std::io::{BufWriter, Write};
use std::sync::Arc;

use crate::error::{Error, Result};
use crate::plan::Package;
use crate::plan::recipe::Recipe;
use crate::store::listing::EntryId;
use crate::store::{Contents, Damaged, Store};
pub(super) use commands::declared;

pub(super) enum Failure {
    /// The store's copy of this input has to be restored first.
    Damaged(Arc<Contents>, Damaged),
    Other(Error),
}

impl<E: Into<Error>> From<E> for Failure {
    fn from(error: E) -> Self {
        Self::Other(error.into())
    }
}

/// `inputs` are in the order of the recipe's.
pub(super) fn derive(
    store: &Store,
    package: &Package,
    recipe: &Recipe,
    inputs: &[Arc<Contents>],
) -> Result<Contents, Failure> {
    let path = store.temp()?;
    let mut archive = tar::Builder::new(BufWriter::new(fs_err::File::create(&path.0)?));
    let mut add = |path: &str, bytes: &[u8], is_executable| {
        let mut header = tar::Header::new_gnu();
        header.set_size(bytes.len() as u64);
        header.set_mode(crate::platform::mode(is_executable));
        archive.append_data(&mut header, format!("package/{path}"), bytes)
    };
    match (recipe, inputs) {
        (Recipe::Patched { patch, file, is_optional, .. }, [base]) => {
            let changes = match patch::changes(base, patch) {
                Err(Failure::Other(error)) => {
                    let error = error.context(format!("{file} does not apply to {package}"));
                    if !is_optional {
                        return Err(error.hint("make the patch again for this version").into());
                    }
                    tracing::warn!("{}", error.on_one_line());
                    patch::Changes::new()
                }
                changes => changes?,
            };
            patch::write(base, &changes, &mut add)?
        }
        (Recipe::Commands(owners), _) => commands::write(owners, inputs, &mut add)?,
        _ => return Err(Error::other("a bug gave a recipe the wrong inputs").into()),
    }
    archive.into_inner()?.flush()?;
    Ok(store.ingest(package, "its recipe", fs_err::File::open(&path.0)?)?)
}

/// Adds a file to the archive: its path, its bytes and whether it is executable.
type Add<'a> = &'a mut dyn FnMut(&str, &[u8], bool) -> std::io::Result<()>;

fn read(contents: &Arc<Contents>, file: EntryId, length: u64) -> Result<Vec<u8>, Failure> {
    contents.read(file, 0, length).map_err(|damage| Failure::Damaged(contents.clone(), damage))
}

/// Each file, with its path.
fn files(contents: &Contents) -> impl Iterator<Item = (EntryId, String)> {
    contents.listing().files().map(|(entry, _)| (entry, contents.listing().path(entry)))
}
