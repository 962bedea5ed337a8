//! Lists every setting of pnpm 8 to 12, and every key of its lock.

use crate::node::locks::table::Table;

pub(super) const SETTINGS: Table = Table {
    tool: "pnpm",
    honoured: "_auth allowBuilds autoInstallPeers ca cafile catalog catalogs configDependencies cpu \
        dangerouslyAllowAllBuilds dev enablePrePostScripts engineStrict excludeLinksFromLockfile gitBranchLockfile \
        globalPnpmfile hoist hoistingLimits hoistPattern hoistWorkspacePackages httpProxy httpsProxy ignoreDepScripts \
        ignoredBuiltDependencies ignoredOptionalDependencies ignorePnpmfile ignoreScripts libc namedRegistries \
        neverBuiltDependencies nodeOptions nodeVersion noproxy noProxy npmrcAuthFile onlyBuiltDependencies \
        onlyBuiltDependenciesFile optional os overrides packageExtensions packages patchedDependencies pnpmfile production \
        proxy publicHoistPattern registries registry scriptShell shamefullyHoist shellEmulator strictSsl \
        supportedArchitectures virtualStoreDirMaxLength",
    of_no_effect: "access addMissingPeerTypes aggregateOutput allowedDeprecatedVersions allowNew allowNonAppliedPatches \
        allowSameVersion allowUnusedPatches audit auditConfig auditIgnorePrune auditLevel autoConfirmAllPrompts autoDedupe \
        autoInstallPeersFromHighestMatch bail blockExoticSubdeps cacheDir catalogMode catalogPrune changedFilesIgnorePattern \
        childConcurrency ci cleanupUnusedCatalogs color commitHooks concurrencyGroups configDir confirmModulesPurge \
        dedupeDirectDeps dedupeInjectedDeps dedupePeerDependents dedupePeers deployAllFiles depth dir disallowWorkspaceCycles \
        dlxCacheMaxAge editor embedReadme enableGlobalVirtualStore extendNodePath failIfNoMatch fetchingConcurrency \
        fetchMinSpeedKiBps fetchRetries fetchRetryFactor fetchRetryMaxtimeout fetchRetryMintimeout fetchTimeout \
        fetchWarnTimeoutMs force forceLegacyDeploy frozenLockfile frozenStore git gitChecks gitShallowHosts gitTagVersion \
        globalBinDir globalDir globalPackagesConfig globalPath globalShims globalVirtualStoreDir ignoreCompatibilityDb \
        ignorePatchFailures ignoreWorkspaceCycles ignoreWorkspaceRootCheck includeWorkspaceRoot initAuthorEmail \
        initAuthorName initAuthorUrl initLicense initPackageManager initType initVersion injectWorkspacePackages \
        legacyDirFiltering linkWorkspacePackages localAddress lockfileIncludeTarballUrl loglevel macosBackup \
        managePackageManagerVersions maxsockets maxSockets maxTarballUnpackedSize mergeGitBranchLockfilesBranchPattern \
        message minimumReleaseAgeExclude minimumReleaseAgeExcludePrune minimumReleaseAgeIgnoreMissingTime \
        minimumReleaseAgeStrict modulesCacheMaxAge networkConcurrency nodeDownloadMirrors nodePackageMapType npmPath \
        offline optimisticRepeatInstall packageImportMethod packageManagerStrict packageManagerStrictVersion \
        packDestination packGzipLevel patchesDir peerDependencyRules peersSuffixMaxLength pipelineBase pipelines pmOnFail \
        pnprServer preferFrozenLockfile preferOffline preferSymlinkedExecutables preferWorkspacePackages \
        preserveAbsolutePaths progress projectScopedOptionalPeers provenance publishBranch publishWaitTimeout \
        recursiveInstall referenceTime registrySupportsTimeField remoteCache remoteSideEffectsCache reporter \
        reporterHidePrefix requiredScripts resolutionMode resolvePeersFromWorkspaceRoot runtime runtimeOnFail \
        saveCatalogName saveExact savePeer savePrefix saveTypes saveWorkspaceProtocol scope sideEffectsCache \
        sideEffectsCacheReadonly signGitTag skills skipManifestObfuscation sort stateDir storeDir storeIndexFormat stream \
        strictDepBuilds strictPeerDependencies strictStorePkgContentCheck symlinkedLockfileTargetDirs \
        tag tagVersionPrefix tasks testPattern tools trustLockfile trustPolicyExclude \
        trustPolicyExcludePrune trustPolicyIgnoreAfter unsafePerm update updateConfig updateNotifier useBetaCli userAgent \
        useRunningStoreServer useStderr useStoreServer verifyDepsBeforeRun verifyStoreIntegrity versioning virtualStoreType \
        warnUnusedOverrides workspaceConcurrency workspacePackages workspaceRoot yes",
    served_with: &[
        ("nodeLinker", "isolated hoisted"),
        ("modulesDir", "node_modules"),
        ("virtualStoreDir", "node_modules/.pnpm"),
        ("lockfile", "true"),
        ("sharedWorkspaceLockfile", "true"),
        ("symlink", "true"),
        ("enableModulesDir", "true"),
        ("bootConfig", ""),
        ("cargo", ""),
        ("enablePnp", ""),
        ("executionEnv", ""),
        ("externalDependencies", ""),
        ("filter", ""),
        ("filterProd", ""),
        ("forceIgnoresPlatform", ""),
        ("ignoreWorkspace", ""),
        ("lockfileDir", "."),
        ("lockfileDirectory", "."),
        ("lockfileOnly", ""),
        ("mergeGitBranchLockfiles", ""),
        ("nodeExperimentalPackageMap", ""),
        ("nodePackageMap", ""),
        ("packageConfigs", ""),
        ("permissions", ""),
        ("python", ""),
        ("shamefullyFlatten", ""),
        ("syncInjectedDepsAfterScripts", ""),
        ("useNodeVersion", ""),
        ("virtualStoreOnly", ""),
    ],
    choices: &[("nodeLinker", "isolated hoisted pnp"), ("hoistingLimits", "none workspaces dependencies")],
    policies: "minimumReleaseAge trustPolicy",
};

/// The settings that pnpm's global `config.yaml` may have, of the ones that matter here.
pub(super) const GLOBAL: &str = "_auth ca cafile dangerouslyAllowAllBuilds enableModulesDir engineStrict \
    excludeLinksFromLockfile forceIgnoresPlatform globalPnpmfile httpProxy httpsProxy ignoreScripts minimumReleaseAge \
    namedRegistries nodeExperimentalPackageMap nodeOptions nodeVersion noproxy noProxy npmrcAuthFile optional proxy \
    registries registry scriptShell strictSsl trustLockfile trustPolicy virtualStoreDir virtualStoreDirMaxLength";

/// The keys at the top of the lock.
pub(super) const LOCK: &str = "catalogs dependencies dependenciesMeta devDependencies ignoredOptionalDependencies importers \
    lockfileVersion neverBuiltDependencies onlyBuiltDependencies optionalDependencies overrides packageExtensionsChecksum \
    packages patchedDependencies pnpmfileChecksum settings snapshots time untrackedPnpmfileReadPackageHook";
/// The keys of the root or a member in the lock.
pub(super) const IMPORTER: &str = "dependencies dependenciesMeta devDependencies optionalDependencies publishDirectory";
/// The keys of a package or a snapshot in the lock.
pub(super) const PACKAGE: &str = "bundledDependencies bundleDependencies cpu dependencies deprecated dev engines hasBin id \
    libc name optional optionalDependencies os patched peerDependencies peerDependenciesMeta prepare requiresBuild \
    resolution transitivePeerDependencies version";
/// The keys of a package's `resolution`.
pub(super) const RESOLUTION: &str = "commit directory gitHosted integrity path repo tarball type";
