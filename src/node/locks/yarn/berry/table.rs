//! Lists every setting of Yarn 3 and 4, and every key of a block in its lock.

use crate::node::locks::table::Table;

pub(super) const SETTINGS: Table = Table {
    tool: "Yarn",
    honoured: "cacheFolder caFilePath catalog catalogs enableScripts enableStrictSsl httpProxy httpsCaFilePath httpsProxy \
        ignorePath injectEnvironmentFiles installStatePath nmHoistingLimits nodeLinker npmAlwaysAuth npmAuthIdent npmAuthToken \
        npmRegistries npmRegistryServer npmScopes packageExtensions rcFilename supportedArchitectures yarnPath",
    of_no_effect: "approvedGitRepositories bstatePath cacheMigrationMode changesetBaseRefs changesetIgnorePatterns \
        checksumBehavior cloneConcurrency compressionLevel constraintsPath defaultLanguageName defaultSemverRangePrefix \
        deferredVersionFolder enableCacheClean enableColors enableGlobalCache enableHyperlinks enableImmutableCache enableImmutableInstalls \
        enableInlineBuilds enableInlineHunks enableMessageNames enableMirror enableNetwork enableOfflineMode \
        enableProgressBars enableStrictSettings enableTelemetry enableTimers enableTips \
        enableTransparentWorkspaces globalFolder httpRetry httpTimeout ignoreCwd immutablePatterns initEditorConfig \
        initFields initScope lastUpdateCheck logFilters minizip networkConcurrency nmMode nmSelfReferences \
        nodePackageMapType npmAuditExcludePackages npmAuditIgnoreAdvisories npmAuditRegistry npmMinimalAgeGate \
        npmPreapprovedPackages npmPublishAccess npmPublishProvenance npmPublishRegistry patchFolder pnpDataPath \
        pnpEnableEsmLoader pnpEnableInlining pnpFallbackMode pnpIgnorePatterns pnpmInstallConcurrency pnpMode pnpShebang \
        pnpUnpluggedFolder pnpZipBackend preferAggregateCacheInfo preferDeferredVersions preferInteractive preferReuse \
        preferTruncatedLines progressBarStyle taskPoolConcurrency taskPoolMode telemetryInterval telemetryUserId \
        tsEnableAutoTypes unsafeHttpWhitelist virtualFolder winLinkType",
    served_with: &[
        ("defaultProtocol", "npm:"),
        ("lockfileFilename", "yarn.lock"),
        ("pnpmStoreFolder", "node_modules/.store"),
        ("httpsCertFilePath", ""),
        ("httpsKeyFilePath", ""),
        ("networkSettings", ""),
        ("nodeExperimentalPackageMap", ""),
    ],
    choices: &[("nmHoistingLimits", "none workspaces dependencies")],
    policies: "enableConstraintsChecks enableHardenedMode plugins",
};

pub(super) const BLOCK: &str = "bin checksum conditions dependencies dependenciesMeta languageName linkType \
    peerDependencies peerDependenciesMeta resolution version";
