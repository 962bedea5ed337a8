//! Checks whether this machine and this project will work with mochi, and says how to mend what will not.
//!
//! Where it can, a check tries the real thing: it mounts a folder, makes a hardlink, or asks a registry for a package.
//! `mounting` has the checks of FUSE, `store` those of the store's filesystem, and `project` those of the lock, its tool
//! and its registries. `compare` holds an install against the one that the project's own tool makes.

mod compare;
#[cfg(target_os = "linux")]
mod mounting;
mod project;
mod store;

pub(crate) use compare::compare;

use crate::ecosystem::Check;
use crate::install::{self, Context, Options};

/// Runs all checks. Outside a project, those of the machine are all that there is. The lock is read with `options`.
pub(crate) fn examine(context: &Context, options: &Options) -> Vec<Check> {
    let project = install::locate(&context.cwd);
    let folder = project.as_ref().map_or(&*context.cwd, |project| project.root());
    let mut checks = Vec::new();
    #[cfg(target_os = "linux")]
    checks.extend(mounting::examine(context, folder));
    #[cfg(not(target_os = "linux"))]
    checks.push(Check::ok("mount", "only Linux mounts, so installs here write real files"));
    checks.extend(store::examine(context, folder));
    match &project {
        Ok(project) => checks.extend(project::examine(context, project, options)),
        Err(error) => checks.push(Check::of_error("project", error).into_warning()),
    }
    checks
}
