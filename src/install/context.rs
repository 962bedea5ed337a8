//! What every command starts from: the user's store, their settings, and a runtime on demand.

use std::path::PathBuf;
use std::sync::{Arc, OnceLock};

use tokio::runtime::{Handle, Runtime};

use crate::error::Result;
use crate::fetch::{Fetcher, Settings};
use crate::home::Home;
use crate::plan::Plan;
use crate::registry::config::Config;
use crate::registry::net::{Access, Client, LoadAccess};
use crate::store::Store;

pub(crate) struct Context {
    /// Absolute and free of links.
    pub(crate) cwd: PathBuf,
    pub(crate) home: Home,
    pub(crate) store: Arc<Store>,
    /// From the flags that every command takes, and from the environment.
    pub(crate) settings: Settings,
    pub(crate) uses_status_cache: bool,
    runtime: OnceLock<Runtime>,
}

impl Context {
    pub(crate) fn new(cwd: PathBuf, home: Home, settings: Settings, uses_status_cache: bool) -> Self {
        Self { cwd, store: Arc::new(Store::new(&home)), home, settings, uses_status_cache, runtime: OnceLock::new() }
    }

    pub(crate) fn runtime(&self) -> Result<&Handle> {
        if let Some(runtime) = self.runtime.get() {
            return Ok(runtime.handle());
        }
        let workers = crate::parallel::cores().min(8);
        let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(workers).enable_all().build()?;
        Ok(self.runtime.get_or_init(|| runtime).handle())
    }

    pub(crate) fn access(&self) -> LoadAccess {
        let home = self.home.clone();
        Arc::new(move || Ok(Access { credentials: Config::load(&home)?.credentials() }))
    }

    pub(crate) fn client(&self) -> Client {
        Client::new(self.settings.timeout, self.access())
    }

    /// A fetcher that has adopted `plan`.
    pub(crate) fn fetcher(&self, plan: &Arc<Plan>, settings: Settings) -> Result<Arc<Fetcher>> {
        crate::platform::raise_open_file_limit();
        let fetcher = Fetcher::new(self.store.clone(), self.access(), self.runtime()?.clone());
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
