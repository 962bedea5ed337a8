//! The stable codes that scripts match on. `docs/errors.md` explains each.

use std::fmt;

use serde::{Deserialize, Serialize};

/// Defines `Code`, with each variant printed and serialised as its text.
macro_rules! codes {
    ($($variant:ident = $text:literal,)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
        pub(crate) enum Code {
            $(#[serde(rename = $text)] $variant,)*
        }

        impl Code {
            #[cfg(test)]
            const ALL: &[Code] = &[$(Code::$variant,)*];
        }

        impl fmt::Display for Code {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str(match self { $(Code::$variant => $text,)* })
            }
        }
    };
}

codes! {
    ManifestSyntax = "M057_MANIFEST_E001",
    ManifestUnknownKey = "M057_MANIFEST_E002",
    ManifestIdentity = "M057_MANIFEST_E003",
    ManifestRange = "M057_MANIFEST_E004",
    ManifestEdition = "M057_MANIFEST_E007",
    ManifestInherit = "M057_MANIFEST_E008",
    ManifestCapability = "M057_MANIFEST_E010",
    ManifestTarget = "M057_MANIFEST_E011",
    WorkspaceDuplicate = "M057_WORKSPACE_E001",
    WorkspaceCycle = "M057_WORKSPACE_E003",
    WorkspaceEscape = "M057_WORKSPACE_E004",
    WorkspaceNested = "M057_WORKSPACE_E005",
    LockStale = "M057_LOCK_E001",
    LockDiffers = "M057_LOCK_E002",
    LockTooNew = "M057_LOCK_E003",
    LockSyntax = "M057_LOCK_E004",
    LockMissingField = "M057_LOCK_E005",
    LockNewCapability = "M057_LOCK_E006",
    SolverTimeout = "M057_SOLVER_E001",
    SolverNoSolution = "M057_SOLVER_E002",
    SolverCapability = "M057_SOLVER_E003",
    SolverTarget = "M057_SOLVER_E004",
    SolverCompiler = "M057_SOLVER_E005",
    NoManifest = "M057_RESOLVE_E002",
    NoSuchPackage = "M057_RESOLVE_E004",
    StoreLockTimeout = "M057_RESOLVE_E008",
    CorruptCache = "M057_RESOLVE_E009",
    BothManifests = "M057_RESOLVE_E010",
    IndexUnreadable = "M057_INDEX_E001",
    IndexBadLine = "M057_INDEX_E002",
    RetriesUsedUp = "M057_INDEX_E004",
    RateLimited = "M057_INDEX_E005",
    EveryRegistryFailed = "M057_INDEX_E007",
    NotInLocalIndex = "M057_INDEX_E008",
    BlobMismatch = "M057_BLOB_E001",
    BlobTransfer = "M057_BLOB_E002",
    BlobUnsafe = "M057_BLOB_E003",
    BlobEntryTooBig = "M057_BLOB_E004",
    BlobTooBig = "M057_BLOB_E005",
    BlobNotFound = "M057_BLOB_E007",
    GcMetAUser = "M057_CACHE_E001",
    LinkCountExhausted = "M057_CACHE_E002",
    StoreDamaged = "M057_CACHE_E003",
    StoreNotPrivate = "M057_CACHE_E004",
    OfflineMissing = "M057_OFFLINE_E001",
    FrozenDrift = "M057_OFFLINE_E002",
    BenchmarkRegressed = "M057_PERF_E001",
    GcFailed = "M057_PERF_E002",
    CopiedAcrossFilesystems = "M057_PERF_E003",
    MountRefused = "M057_MOUNT_E001",
    DaemonUnreachable = "M057_MOUNT_E002",
    UnmountFailed = "M057_MOUNT_E003",
    EditsUnreadable = "M057_MOUNT_E004",
    NodeLockUnreadable = "M057_NPM_E001",
    NodeUnsupported = "M057_NPM_E002",
    NodePlatform = "M057_NPM_E003",
    NodeNoLock = "M057_NPM_E004",
    NodeOutOfSync = "M057_NPM_E005",
    NodeScriptFailed = "M057_NPM_E006",
    NodeScriptUnreviewed = "M057_NPM_E007",
    NodeNoScript = "M057_NPM_E008",
    PythonUnreadable = "M057_PY_E001",
    PythonUnsupported = "M057_PY_E002",
    PythonPlatform = "M057_PY_E003",
    PythonNoLock = "M057_PY_E004",
    PythonOutOfSync = "M057_PY_E005",
    PythonBuildFailed = "M057_PY_E006",
    PythonNoInterpreter = "M057_PY_E007",
}

#[cfg(test)]
mod tests {
    use super::Code;

    #[test]
    fn every_code_is_documented() {
        let page = include_str!("../../docs/errors.md");
        for code in Code::ALL {
            assert!(page.contains(&format!("`{code}`")), "{code} is missing");
        }
    }
}
