//! What every command starts from, and what an ecosystem may use: the user's store and settings, the network, and a
//! runtime that is started on demand.

use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use futures_util::{StreamExt, TryStreamExt};
use tokio::runtime::{Handle, Runtime};
use url::Url;

use super::Ecosystem;
use super::options::Options;
use crate::basics::home::{Home, ProjectDir};
use crate::error::{Code, Error, Result};
use crate::fetch::{Accesses, Fetcher, FetcherConfig, Settings};
use crate::fs::control::EarlyDaemon;
use crate::plan::{Package, PackageId, Plan, PlanBuilder};
use crate::registry::address::Redacted;
use crate::registry::config::Config;
use crate::registry::net::{Access, Client, Download, LoadAccess, RetryPolicy};
use crate::store::{MAX_BLOB, Store, Temp};

/// Most are descriptions of a few KB, whose time is all in the round trip.
const MOST_DOCUMENTS_AT_ONCE: usize = 128;

/// Told how many packages are done, of how many, and the bytes downloaded.
pub(crate) type Progress<'a> = &'a dyn Fn(usize, usize, u64);

/// What the layer above supplies, since only that knows the list of ecosystems.
#[derive(Clone, Copy)]
pub(crate) struct Wiring {
    pub(crate) ecosystems: &'static [&'static dyn Ecosystem],
    /// Finds the project that a folder is in.
    pub(crate) locate: fn(&Path) -> Result<ProjectDir>,
    /// Fails if the project's settings for the network are not to be used.
    pub(crate) check_network_access: fn(&ProjectDir) -> Result<()>,
}

pub(crate) struct Context {
    /// Absolute and free of links.
    pub(crate) cwd: PathBuf,
    pub(crate) home: Home,
    pub(crate) store: Arc<Store>,
    /// From the flags that every command takes, and from the environment.
    pub(crate) settings: Settings,
    pub(crate) uses_status_cache: bool,
    /// For tracing and profiling. With any, a running daemon is replaced.
    pub(crate) daemon_flags: Vec<std::ffi::OsString>,
    /// A daemon that has been started while the lock is read. Dropping it tells it that it is not needed.
    pub(crate) early_daemon: parking_lot::Mutex<Option<EarlyDaemon>>,
    wiring: Wiring,
    downloaded: Arc<AtomicU64>,
    downloader: OnceLock<Client>,
    runtime: OnceLock<Runtime>,
}

impl Context {
    pub(crate) fn new(cwd: PathBuf, home: Home, settings: Settings, uses_status_cache: bool, wiring: Wiring) -> Self {
        let mut store = Store::new(&home);
        store.repack = wiring.ecosystems.iter().find_map(|ecosystem| ecosystem.repack());
        Self {
            cwd,
            store: Arc::new(store),
            home,
            settings,
            uses_status_cache,
            daemon_flags: Vec::new(),
            early_daemon: Default::default(),
            wiring,
            downloaded: Arc::default(),
            downloader: OnceLock::new(),
            runtime: OnceLock::new(),
        }
    }

    pub(crate) fn runtime(&self) -> Result<&Handle> {
        if let Some(runtime) = self.runtime.get() {
            return Ok(runtime.handle());
        }
        let workers = crate::basics::parallel::cores().min(8);
        let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(workers).enable_all().build()?;
        Ok(self.runtime.get_or_init(|| runtime).handle())
    }

    /// The ecosystems that have a project in this folder.
    pub(crate) fn ecosystems_in(&self, root: &Path) -> Vec<&'static dyn Ecosystem> {
        self.wiring.ecosystems.iter().copied().filter(|ecosystem| ecosystem.has_project(root)).collect()
    }

    /// The settings for fetching, under an install's options.
    pub(crate) fn settings_for(&self, options: &Options) -> Settings {
        let parallelism = self.settings.parallelism.or(options.parallelism);
        Settings { offline: options.offline, parallelism, ..self.settings.clone() }
    }

    fn access(&self) -> LoadAccess {
        self.access_of(|ecosystem| !ecosystem.fetches_wheels())
    }

    fn wheel_access(&self) -> LoadAccess {
        self.access_of(|ecosystem| ecosystem.fetches_wheels())
    }

    /// Returns a function that reads the credentials of Mochi's registries, and those of the project's tool in the
    /// ecosystem that `is_meant`, as they are then.
    fn access_of(&self, is_meant: fn(&dyn Ecosystem) -> bool) -> LoadAccess {
        let home = self.home.clone();
        let cwd = self.cwd.clone();
        let Wiring { ecosystems, locate, check_network_access } = self.wiring;
        Arc::new(move || {
            let mut access = Access::default();
            if let Ok(project) = locate(&cwd) {
                if let Err(doubt) = check_network_access(&project) {
                    // The plan's addresses are still those of a trusted install, and a public package needs no more.
                    access.withheld = Some(doubt);
                } else {
                    let mut meant = ecosystems.iter().filter(|ecosystem| is_meant(**ecosystem));
                    let found = meant.find_map(|ecosystem| ecosystem.network_access(&home, project.root()).transpose());
                    access = found.transpose()?.unwrap_or_default();
                }
            }
            access.add_verified_credentials(Config::load(&home)?.credentials());
            Ok(access)
        })
    }

    /// The bytes that this command has downloaded of packages and their descriptions.
    pub(crate) fn downloaded(&self) -> u64 {
        self.downloaded.load(Relaxed)
    }

    /// A client with the settings of the project's own tool.
    pub(crate) fn downloader(&self) -> &Client {
        self.downloader.get_or_init(|| Client::new(self.settings.timeout, self.access()))
    }

    /// A client with the settings of the tool that would fetch a wheel.
    pub(crate) fn wheel_downloader(&self) -> Client {
        Client::new(self.settings.timeout, self.wheel_access())
    }

    /// Downloads files that have no hash to be checked by. One that is marked may fail by itself.
    pub(crate) fn download(&self, urls: &[(Url, bool)]) -> Result<Vec<Result<Temp>>> {
        let client = self.downloader();
        let one = async |url: &Url| {
            let (path, mut size) = (self.store.temp()?, 0);
            let mut file = fs_err::File::create(&path.0)?;
            let mut download = Download::new(client, url.clone(), RetryPolicy::full(client.timeout));
            if !download.start().await? {
                return Err(Error::new(Code::BlobNotFound, format!("there is no archive at {}", Redacted(url))));
            }
            while let Some(chunk) = download.chunk().await? {
                size += chunk.len() as u64;
                if size.saturating_add(download.remaining().unwrap_or(0)) > MAX_BLOB {
                    return Err(Error::new(Code::BlobTooBig, format!("{} is too large for a package", Redacted(url))));
                }
                self.downloaded.fetch_add(chunk.len() as u64, Relaxed);
                file.write_all(&chunk)?;
            }
            Ok(path)
        };
        let one = async |(url, may_fail): &(Url, bool)| match one(url).await {
            Err(error) if !may_fail => Err(error),
            outcome => Ok(outcome),
        };
        let at_once = self.settings.parallelism.map_or(MOST_DOCUMENTS_AT_ONCE, usize::from);
        self.runtime()?.block_on(futures_util::stream::iter(urls).map(one).buffered(at_once).try_collect())
    }

    /// For Mochi's registries, whose indexes only a certificate vouches for.
    pub(crate) fn client(&self) -> Client {
        let load = self.access();
        Client::new(self.settings.timeout, Arc::new(move || Ok(Access { verified_hosts: None, ..load()? })))
    }

    pub(crate) fn fetcher_config(&self) -> Result<FetcherConfig> {
        Ok(FetcherConfig {
            store: self.store.clone(),
            runtime: self.runtime()?.clone(),
            access: Accesses { general: self.access(), for_wheels: self.wheel_access() },
            downloaded: self.downloaded.clone(),
            launchers: self.wiring.ecosystems.iter().filter_map(|ecosystem| ecosystem.launchers()).collect(),
            generator: self.wiring.ecosystems.iter().find_map(|ecosystem| ecosystem.generator()),
        })
    }

    /// A fetcher that has adopted `plan`.
    pub(crate) fn fetcher(&self, plan: &Arc<Plan>, settings: Settings) -> Result<Arc<Fetcher>> {
        crate::platform::raise_open_file_limit();
        let fetcher = Fetcher::new(self.fetcher_config()?);
        fetcher.adopt(plan.clone(), settings);
        Ok(fetcher)
    }

    /// Gets these packages of a plan into the store. Returns the fetcher, which knows what that took.
    pub(crate) fn materialize(
        &self,
        plan: &Arc<Plan>,
        settings: Settings,
        ids: &[PackageId],
        progress: Progress<'_>,
    ) -> Result<Arc<Fetcher>> {
        let fetcher = self.fetcher(plan, settings)?;
        let report = |done, total| progress(done, total, fetcher.downloaded());
        self.runtime()?.block_on(fetcher.materialize(ids, &report))?;
        Ok(fetcher)
    }

    /// Gets the listings of these packages into the store. A package that cannot be fetched is passed over.
    pub(crate) fn fetch_if_possible<'a>(
        &self,
        packages: impl Iterator<Item = &'a Arc<Package>>,
        settings: &Settings,
    ) -> Result<()> {
        let mut builder = PlanBuilder::default();
        for package in packages.filter(|package| !matches!(self.store.listing(package), Ok(Some(_)))) {
            builder.package(Package::clone(package));
        }
        let plan = Arc::new(builder.finish());
        if !plan.packages.is_empty() {
            let fetcher = self.fetcher(&plan, settings.clone())?;
            self.runtime()?.block_on(fetcher.materialize_some(&Vec::from_iter(plan.ids()), &|_| true, &|_, _| ()))?;
        }
        Ok(())
    }
}

impl Drop for Context {
    /// After a failure, other downloads are cancelled and their files removed.
    fn drop(&mut self) {
        if let Some(runtime) = self.runtime.take() {
            runtime.shutdown_timeout(std::time::Duration::from_secs(5));
        }
        self.store.close();
    }
}
