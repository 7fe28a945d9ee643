//! A session's use of servers: a shared cache to read and upload to, and a cluster to compile on.

pub(crate) mod fetch;
pub(crate) mod upload;

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::sync::Arc;

use kbh_store::remote::Cluster;
use parking_lot::Mutex;
use rustc_hash::FxHashSet;

use crate::error::{Error, Result};
use crate::report::{Action, Counts, Status};
use crate::session::{Options, Session, open_store};
use upload::Uploader;

pub use kbh_store::remote::{Access, PublicKey, SecretKey, Server, Traffic, Trust};
pub use upload::Pushed;

#[derive(Default)]
#[non_exhaustive]
pub struct Remote {
    pub cache: Option<Arc<Server>>,
    pub trust: Trust,
    pub upload: bool,
    /// Fetch only images and modules, and what local actions read.
    pub final_outputs: bool,
    pub cluster: Option<Arc<Server>>,
    pub platform: BTreeMap<String, String>,
    /// How many compiles the cluster gets at once.
    pub jobs: usize,
}

/// What a session keeps of its [`Remote`].
#[derive(Default)]
pub(crate) struct Servers {
    pub(crate) all: Vec<Arc<Server>>,
    pub(crate) has_cache: bool,
    pub(crate) final_outputs: bool,
    pub(crate) uploader: Option<Uploader>,
    pub(crate) cluster: Option<Cluster>,
    pub(crate) jobs: usize,
    /// The ids of the actions that came from a server, each with whether it was executed there.
    pub(crate) served: Mutex<FxHashSet<(kbh_store::Digest, bool)>>,
}

impl Servers {
    /// Whether anything of a build may leave this machine. Records whose privacy is unknown are then
    /// of no use, since all that is made from them would have to stay.
    pub(crate) fn sends(&self) -> bool {
        self.uploader.is_some() || self.cluster.is_some()
    }
}

/// Checks an address and the credentials for it. Nothing is sent yet.
pub fn server(url: &OsStr, access: Access, traffic: &Arc<Traffic>) -> Result<Arc<Server>> {
    Server::new(url, access, traffic.clone()).map(Arc::new).map_err(|why| {
        // What stands before an @, or after a ?, may be a password.
        let shown = url.to_string_lossy();
        let shown = if shown.contains(['@', '?']) { "that address" } else { &shown };
        Error::input(
            format_args!("cannot use {shown} as a server"),
            why,
            "write grpc://HOST:PORT, grpcs://HOST:PORT, unix:PATH or file:///FOLDER",
        )
    })
}

impl Session {
    pub fn open_with(options: Options, remote: Remote) -> Result<Self> {
        let Remote { cache, trust, upload, final_outputs, cluster, platform, jobs } = remote;
        let servers = cache.iter().chain(&cluster).cloned().collect();
        let not_a_cluster = || {
            Error::input(
                "a folder cannot be the cluster",
                "it executes nothing",
                "give --remote-exec a server",
            )
        };
        let cluster =
            cluster.map(|server| Cluster::new(server, platform).ok_or_else(not_a_cluster)).transpose()?;
        let (mut store, has_cache) = (open_store(&options.store)?, cache.is_some());
        if let Some(server) = cache {
            store.attach(server, trust);
        }
        let store = Arc::new(store);
        let uploader = (upload && has_cache).then(|| Uploader::start(store.clone()));
        let (final_outputs, served) = (final_outputs && has_cache, Mutex::default());
        Ok(Self::of(
            options,
            store,
            Servers { all: servers, has_cache, final_outputs, uploader, cluster, jobs, served },
        ))
    }

    /// Like [`Counts::of`], with what came from a server counted apart.
    pub fn count<'a>(&self, actions: impl IntoIterator<Item = &'a Action> + Clone) -> Counts {
        let (mut counts, served) = (Counts::of(actions.clone()), self.servers.served.lock());
        for action in actions
            .into_iter()
            .filter(|action| served.contains(&(action.id, action.status == Status::Executed)))
        {
            let (here, there) = match action.status {
                Status::Executed => (&mut counts.executed, &mut counts.remote_executed),
                Status::Cached => (&mut counts.cached, &mut counts.remote_cached),
                Status::Failed => continue,
            };
            (*here, *there) = (*here - 1, *there + 1);
        }
        counts
    }

    /// Waits for the uploads, and returns the servers' warnings that no build has passed on.
    pub fn finish(&self) -> Vec<String> {
        self.servers.uploader.iter().for_each(Uploader::finish);
        self.warnings()
    }

    pub(crate) fn warnings(&self) -> Vec<String> {
        self.servers.all.iter().flat_map(|server| server.warnings()).collect()
    }
}
