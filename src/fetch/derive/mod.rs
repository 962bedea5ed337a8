//! Follows a recipe: it makes an archive from the packages that the recipe names, and stores that like any other.
//!
//! `patch` applies a patch to a package. The scripts that launch commands come from an ecosystem's [`Launchers`], and
//! the other files that an installer writes from its [`Generator`].

mod patch;

use std::io::{BufWriter, Write};
use std::sync::Arc;

use crate::error::{Error, Result};
use crate::plan::recipe::{Owner, Recipe};
use crate::plan::{ArchiveFormat, Package};
use crate::store::listing::EntryId;
use crate::store::wheel::Tail;
use crate::store::{Contents, Damaged, Store};

/// Knows the commands of one ecosystem's packages, and makes the scripts that launch them.
pub(crate) trait Launchers: Sync {
    /// Whether packages of this format are the ecosystem's.
    fn handles(&self, format: ArchiveFormat) -> bool;

    /// Lists the commands that a package declares, each with the path of its file.
    fn declared(&self, contents: &Arc<Contents>, name: &str) -> Result<Vec<(String, String)>, Failure>;

    /// Adds a launcher for each command of the `owners`. `inputs` has the contents of those that are packages, in
    /// order.
    fn write(&self, owners: &[Owner], inputs: &[Arc<Contents>], add: Add<'_>) -> Result<(), Failure>;
}

/// Makes the files of a [`Recipe::Generated`], which has the `parameters`.
pub(crate) trait Generator: Sync {
    fn write_from_tail(&self, tail: &Tail, parameters: &str, add: Add<'_>) -> Result<(), Failure>;

    fn write_from_archive(&self, contents: &Arc<Contents>, parameters: &str, add: Add<'_>) -> Result<(), Failure>;
}

/// What following a recipe takes.
pub(super) struct Ingredients {
    /// The contents of the recipe's inputs, in their order.
    pub(super) inputs: Vec<Arc<Contents>>,
    pub(super) tail: Option<Tail>,
    pub(super) launchers: Option<&'static dyn Launchers>,
    pub(super) generator: Option<&'static dyn Generator>,
}

/// Why a recipe could not be followed.
pub(crate) enum Failure {
    /// The store's copy of this input has to be restored first.
    Damaged(Arc<Contents>, Damaged),
    Other(Error),
}

impl<E: Into<Error>> From<E> for Failure {
    fn from(error: E) -> Self {
        Self::Other(error.into())
    }
}

/// Makes `package` by its recipe, and stores it.
pub(super) fn derive(
    store: &Store,
    package: &Package,
    recipe: &Recipe,
    Ingredients { inputs, tail, launchers, generator }: Ingredients,
) -> Result<Contents, Failure> {
    let generator = || generator.ok_or_else(|| Error::other(format!("nothing can write the files of {package}")));
    let path = store.temp()?;
    let mut archive = tar::Builder::new(BufWriter::new(fs_err::File::create(&path.0)?));
    let mut add = |path: &str, bytes: &[u8], is_executable| {
        let mut header = tar::Header::new_gnu();
        header.set_size(bytes.len() as u64);
        header.set_mode(crate::platform::mode(is_executable));
        archive.append_data(&mut header, format!("package/{path}"), bytes)
    };
    match (recipe, &inputs[..], tail) {
        (Recipe::Patched { patch, file, is_optional, .. }, [base], _) => {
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
        (Recipe::Generated { parameters, .. }, [base], _) => {
            generator()?.write_from_archive(base, parameters, &mut add)?
        }
        (Recipe::Generated { parameters, .. }, _, Some(tail)) => {
            generator()?.write_from_tail(&tail, parameters, &mut add)?
        }
        (Recipe::Text { name, text }, ..) => add(name, text.as_bytes(), false)?,
        (Recipe::Commands(owners), inputs, _) => {
            let launchers =
                launchers.ok_or_else(|| Error::other(format!("nothing can write the commands of {package}")))?;
            launchers.write(owners, inputs, &mut add)?
        }
        _ => return Err(Error::other("a bug gave a recipe the wrong inputs").into()),
    }
    archive.into_inner()?.flush()?;
    Ok(store.ingest(package, "its recipe", fs_err::File::open(&path.0)?)?)
}

/// Adds a file to the archive: its path, its bytes and whether it is executable.
pub(crate) type Add<'a> = &'a mut dyn FnMut(&str, &[u8], bool) -> std::io::Result<()>;

/// Reads up to `length` bytes from the start of a file.
pub(crate) fn read(contents: &Arc<Contents>, file: EntryId, length: u64) -> Result<Vec<u8>, Failure> {
    contents.read(file, 0, length).map_err(|damage| Failure::Damaged(contents.clone(), damage))
}

/// Iterates over a package's files, each with its path.
pub(crate) fn files(contents: &Contents) -> impl Iterator<Item = (EntryId, String)> {
    contents.listing().files().map(|(entry, _)| (entry, contents.listing().path(entry)))
}
