//! What every command starts from: the user's store, their settings, and a runtime on demand.

use std::io::Write;
use std::path::PathBuf;
use std::sync::{Arc, OnceLock};

use futures_util::{StreamExt, TryStreamExt};
use tokio::runtime::{Handle, Runtime};
use url::Url;

use crate::basics::digest::Blake3;
use crate::basics::home::{Home, ProjectDir};
use crate::error::{Code, Error, Result};
use crate::fetch::{Fetcher, FetcherConfig, Settings};
use crate::fs::control;
use crate::node::registry::Registries;
use crate::node::{self, Npmrc};
use crate::plan::Plan;
use crate::registry::address::Redacted;
use crate::registry::config::Config;
use crate::registry::net::{Access, Client, Download, LoadAccess, RetryPolicy};
use crate::store::{MAX_BLOB, Store, Temp};

/// Most are descriptions of a few KB, whose time is all in the round trip.
const MOST_DOCUMENTS_AT_ONCE: usize = 128;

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
    pub(super) starting: parking_lot::Mutex<Option<super::mount::Starting>>,
    downloader: OnceLock<Client>,
    runtime: OnceLock<Runtime>,
}

impl Context {
    pub(crate) fn new(cwd: PathBuf, home: Home, settings: Settings, uses_status_cache: bool) -> Self {
        let mut store = Store::new(&home);
        store.repack = Some(node::yarn_zip::checksum);
        Self {
            cwd,
            store: Arc::new(store),
            home,
            settings,
            uses_status_cache,
            daemon_flags: Vec::new(),
            starting: Default::default(),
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

    /// The settings of a Node project's tool. A broken manifest does not keep npm's from counting.
    fn npmrc(project: &ProjectDir) -> Result<Option<Npmrc>> {
        let settings = |lock: node::locks::Lock| lock.setup(&Default::default()).map(|setup| setup.config);
        node::locks::find(project.root())
            .map(|lock| settings(lock).or_else(|_| Npmrc::load(project.root())))
            .transpose()
    }

    pub(crate) fn access(&self) -> LoadAccess {
        let (home, cwd) = (self.home.clone(), self.cwd.clone());
        Arc::new(move || {
            let config = super::locate_installed(&cwd).map_or(Ok(None), |project| Self::npmrc(&project))?;
            let find = |config: &Npmrc| Registries::new(config, &home, None, false).built_in();
            let access = config.map(|config| config.with_default_registry(find)?.access());
            let mut access = access.transpose()?.unwrap_or_default();
            access.add_guarded(Config::load(&home)?.credentials());
            Ok(access)
        })
    }

    /// What a daemon for this project must answer to.
    pub(crate) fn identity(&self, project: &ProjectDir, allow_other: bool) -> Blake3 {
        self.identifier(project, allow_other)()
    }

    /// Works out `identity` from the settings as they are at each call.
    pub(crate) fn identifier(&self, project: &ProjectDir, allow_other: bool) -> control::Identifier {
        let fixed_traits = control::fixed_traits(&self.home, project, allow_other);
        let project = project.clone();
        Box::new(move || {
            let config = Self::npmrc(&project).ok().flatten();
            control::identity(fixed_traits, config.map(|config| config.access_summary()))
        })
    }

    /// Downloads files that have no hash to be checked by. One that is marked may fail by itself.
    pub(super) fn download(&self, urls: &[(Url, bool)]) -> Result<Vec<Result<Temp>>> {
        let client = self.downloader.get_or_init(|| Client::new(self.settings.timeout, self.access()));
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
        Client::new(self.settings.timeout, Arc::new(move || Ok(Access { checks_only: None, ..load()? })))
    }

    pub(crate) fn fetcher_config(&self) -> Result<FetcherConfig> {
        Ok(FetcherConfig {
            store: self.store.clone(),
            runtime: self.runtime()?.clone(),
            access: self.access(),
            launchers: vec![&node::launchers::NodeLaunchers],
        })
    }

    /// A fetcher that has adopted `plan`.
    pub(crate) fn fetcher(&self, plan: &Arc<Plan>, settings: Settings) -> Result<Arc<Fetcher>> {
        crate::platform::raise_open_file_limit();
        let fetcher = Fetcher::new(self.fetcher_config()?);
        fetcher.adopt(plan.clone(), settings);
        Ok(fetcher)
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
