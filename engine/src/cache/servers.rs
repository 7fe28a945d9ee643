//! Opens a session's store, with a shared cache to read and upload to and a cluster to compile on.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use kbh_store::remote::{Access, Cluster, Server, Traffic, Trust};
use kbh_store::{Digest, Store};
use parking_lot::Mutex;
use rustc_hash::FxHashSet;

use crate::cache::upload::Uploader;
use crate::model::error::{Error, Result, open_store};
use crate::model::report::{Action, Counts, Status};
use crate::model::summary::ActionSummary;

/// The servers that a session is to use.
#[derive(Default)]
#[non_exhaustive]
pub struct Remote {
    /// The shared cache.
    pub cache: Option<Arc<Server>>,
    pub trust: Trust,
    pub upload: bool,
    /// Only images and modules are fetched, and the files that local actions read.
    pub final_outputs: bool,
    pub cluster: Option<Arc<Server>>,
    /// The properties that the cluster's workers must have.
    pub platform: BTreeMap<String, String>,
    /// How many compiles the cluster gets at once.
    pub jobs: usize,
}

/// The servers that a session is connected to.
pub(crate) struct Servers {
    all: Vec<Arc<Server>>,
    pub(crate) has_cache: bool,
    /// The user gave `--outputs final`, so most files stay in the shared cache until something opens them.
    pub(crate) final_outputs: bool,
    pub(crate) uploader: Option<Uploader>,
    pub(crate) cluster: Option<Cluster>,
    /// How many compiles the cluster gets at once.
    pub(crate) jobs: usize,
    /// The user has been told that the shared cache was filled with another toolchain.
    pub(crate) has_named_toolchain: AtomicBool,
    /// The ids of the actions that came from a server, each with whether it was executed there.
    served: Mutex<FxHashSet<(Digest, bool)>>,
}

impl Servers {
    /// Opens the store in the directory `store`, with the shared cache of `remote` behind it.
    pub(crate) fn connect(store: &Path, remote: Remote) -> Result<(Arc<Store>, Self)> {
        let Remote { cache, trust, upload, final_outputs, cluster, platform, jobs } = remote;
        let all = cache.iter().chain(&cluster).cloned().collect();
        let not_a_cluster = || {
            Error::input(
                "a web server, a bucket or a directory cannot be the cluster",
                "it executes nothing",
                "give --remote-exec a gRPC server",
            )
        };
        let cluster =
            cluster.map(|server| Cluster::new(server, platform).ok_or_else(not_a_cluster)).transpose()?;
        let cluster = cluster.map(|cluster| cluster.or_storage(cache.clone()));
        let (mut store, has_cache) = (open_store(store)?, cache.is_some());
        if let Some(server) = cache {
            store.attach(server, trust);
        }
        let store = Arc::new(store);
        let uploader = (upload && has_cache).then(|| Uploader::start(store.clone())).transpose()?;
        let (final_outputs, served) = (final_outputs && has_cache, Mutex::default());
        Ok((
            store,
            Self {
                all,
                has_cache,
                final_outputs,
                uploader,
                cluster,
                jobs,
                has_named_toolchain: false.into(),
                served,
            },
        ))
    }

    /// Says whether anything of a build may leave this machine.
    pub(crate) fn sends(&self) -> bool {
        self.uploader.is_some() || self.cluster.is_some()
    }

    /// Makes every call to a server fail from now on, including those that are under way.
    pub(crate) fn stop(&self) {
        self.all.iter().for_each(|server| server.stop());
    }

    /// Takes the warnings that have not been shown yet.
    pub(crate) fn warnings(&self) -> Vec<String> {
        self.all.iter().flat_map(|server| server.warnings()).collect()
    }

    /// Remembers which of a build's actions came from a server, for [`Self::count`].
    pub(crate) fn note_served(&self, actions: &[ActionSummary]) {
        let remote = actions.iter().filter(|action| action.is_remote);
        self.served.lock().extend(remote.map(|action| (action.id, action.status == Status::Executed)));
    }

    /// Counts like [`Counts::of`], but with the actions that came from a server in counters of their own.
    pub(crate) fn count<'a>(&self, actions: impl IntoIterator<Item = &'a Action> + Clone) -> Counts {
        let (mut counts, served) = (Counts::of(actions.clone()), self.served.lock());
        let is_served = |action: &&Action| served.contains(&(action.id, action.status == Status::Executed));
        for action in actions.into_iter().filter(is_served) {
            let (here, there) = match action.status {
                Status::Executed => (&mut counts.executed, &mut counts.remote_executed),
                Status::Cached => (&mut counts.cached, &mut counts.remote_cached),
                Status::Failed => continue,
            };
            (*here, *there) = (*here - 1, *there + 1);
        }
        counts
    }
}

/// Checks an address and the credentials for it. Nothing is sent yet.
pub fn server(url: &OsStr, access: Access, traffic: &Arc<Traffic>) -> Result<Arc<Server>> {
    Server::new(url, access, traffic.clone()).map(Arc::new).map_err(|why| {
        // What stands before an `@` or after a `?` may be a password, so such an address is not shown.
        let shown = url.to_string_lossy();
        let shown = if shown.contains(['@', '?']) { "that address" } else { &shown };
        Error::input(
            format_args!("cannot use {shown} as a server"),
            why,
            "write grpc://HOST:PORT, grpcs://HOST:PORT, unix:PATH, https://HOST/PATH, s3://BUCKET/PATH or file:///DIRECTORY",
        )
    })
}
