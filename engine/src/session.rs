//! What the builds of one run of kbh share: the store, the job slots, and the way to stop.

use std::path::PathBuf;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use kbh_rules::Base;
use kbh_sandbox::Sandbox;
use kbh_store::{Digest, Store};
use parking_lot::{Condvar, Mutex};
use rustc_hash::FxHashSet;

use crate::cache::servers::{Remote, Servers};
use crate::cache::upload::Uploader;
use crate::machine;
use crate::model::error::{Error, Result};
use crate::model::report::{Action, Counts, Reporter};
use crate::sandboxes::{SandboxKind, SandboxPlan, Sandboxes};
use crate::settings::invocation::Invocation;
use crate::settings::revision::Exporter;
use crate::settings::spec::BuildSpec;
use crate::settings::toolchain;
use crate::throttle::Throttle;

/// How the builds of a session are run.
pub struct Options {
    pub store: PathBuf,
    /// How many actions may execute at once, over all builds.
    pub jobs: usize,
    pub keep_going: bool,
    /// make is started even where a graph could be replayed.
    pub replan: bool,
}

/// One run of kbh, which may build several variants at once.
pub struct Session {
    pub(crate) options: Options,
    /// What the user is still to be told about those.
    warning: Mutex<Option<String>>,
    pub(crate) store: Arc<Store>,
    pub(crate) servers: Servers,
    busy: Mutex<Busy>,
    freed: Condvar,
    throttle: OnceLock<Throttle>,
    interrupted: AtomicBool,
    sandboxes: Sandboxes,
    lost_uploads: AtomicUsize,
}

#[derive(Default)]
struct Busy {
    /// How many job slots are in use, on this machine and on the cluster.
    slots: [usize; 2],
    /// One token of the throttle's for each slot on this machine but the first.
    tokens: Vec<u8>,
    /// The digests of the commands that are being looked up or executed.
    commands: FxHashSet<Digest>,
}

/// Holds a job slot, or the turn at a command, until it is dropped.
pub(crate) struct Lease<'a>(&'a Session, Held);

enum Held {
    Slot(usize),
    Turn(Digest),
}

impl Session {
    pub fn open(options: Options) -> Result<Self> {
        Self::open_with(options, Remote::default())
    }

    /// Opens the store, and checks the servers' addresses. Nothing is sent to them yet.
    pub fn open_with(mut options: Options, remote: Remote) -> Result<Self> {
        machine::avoid_slow_huge_pages();
        machine::start_threads()?;
        let (store, servers) = Servers::connect(&options.store, remote)?;
        let (asked, most) = (options.jobs, machine::most_jobs());
        options.jobs = asked.min(most);
        let warning = (asked > most).then(|| {
            format!("`ulimit -n` allows only {most} jobs at once, and not {asked}; raise its hard limit")
        });
        Ok(Self {
            options,
            warning: warning.into(),
            store,
            servers,
            busy: Default::default(),
            freed: Default::default(),
            throttle: Default::default(),
            interrupted: Default::default(),
            sandboxes: Default::default(),
            lost_uploads: Default::default(),
        })
    }

    /// Makes a directory at the relative `path` in the store, with the store's group and mode.
    pub fn make_directory_in_store(&self, path: &str) -> std::io::Result<PathBuf> {
        self.store.make_directory(path)
    }

    /// Has `throttle` allow each job on this machine but the first. Only the first call counts.
    pub fn obey(&self, throttle: Throttle) {
        if throttle.is_active() {
            let _ = self.throttle.set(throttle);
        }
    }

    /// Allows only this `kind` of sandbox. Otherwise the portable one is used where namespaces do not work. Only the
    /// first call counts.
    pub fn require_sandbox(&self, kind: SandboxKind) {
        let _ = self.sandboxes.required.set(kind);
    }

    /// Counts like [`Counts::of`], but with the actions that came from a server in counters of their own.
    pub fn count<'a>(&self, actions: impl IntoIterator<Item = &'a Action> + Clone) -> Counts {
        self.servers.count(actions)
    }

    /// Waits for the uploads, and returns the warnings that no build has passed on.
    pub fn finish(&self) -> Vec<String> {
        self.lost_uploads.fetch_add(self.servers.uploader.as_ref().map_or(0, Uploader::finish), SeqCst);
        self.warning.lock().take().into_iter().chain(self.servers.warnings()).collect()
    }

    /// After [`Self::finish`], returns how many results and graphs should have reached the shared cache and did not.
    pub fn lost_uploads(&self) -> usize {
        self.lost_uploads.load(SeqCst)
    }

    /// Kills every command. Builds in progress return [`Error::Interrupted`].
    pub fn interrupt(&self) {
        self.interrupted.store(true, SeqCst);
        self.servers.stop();
        self.sandboxes.stop();
    }

    pub(crate) fn check_interrupt(&self) -> Result<()> {
        if self.interrupted.load(SeqCst) { Err(Error::Interrupted) } else { Ok(()) }
    }

    /// Gets the git revision and the toolchains that `invocation` names, and checks it for a build.
    pub(crate) fn spec_with(&self, invocation: &Invocation, reporter: &dyn Reporter) -> Result<BuildSpec> {
        let base = self.with_exporter(reporter, |exporter| exporter.base_of(invocation))?;
        self.spec_over(base, invocation, reporter)
    }

    /// Like [`Self::spec_with`], with `base` in place of the base tree of `invocation`.
    pub(crate) fn spec_over(
        &self,
        base: Base,
        invocation: &Invocation,
        reporter: &dyn Reporter,
    ) -> Result<BuildSpec> {
        let goes_on = || self.check_interrupt().is_ok();
        let mut invocation = invocation.clone();
        invocation.fetch_toolchains(|pin| toolchain::fetch(&self.store, pin, reporter, &goes_on))?;
        invocation.apply_stamp()?;
        let mut spec = BuildSpec::new(&invocation, base, self.store.path(), reporter)?;
        spec.withhold_noted();
        Ok(spec)
    }

    /// Does `work`, which puts the trees of commits in the store until it is interrupted.
    pub(crate) fn with_exporter<T>(
        &self,
        reporter: &dyn Reporter,
        work: impl FnOnce(&Exporter<'_>) -> T,
    ) -> T {
        work(&Exporter { store: &self.store, reporter, goes_on: &|| self.check_interrupt().is_ok() })
    }

    /// Like [`Self::spec_with`], for a command that goes on from the object tree's last build.
    pub(crate) fn spec(&self, invocation: &Invocation, reporter: &dyn Reporter) -> Result<BuildSpec> {
        let mut spec = self.spec_with(invocation, reporter)?;
        spec.show_needed_files(self.store.path()).map(|()| spec)
    }

    /// Starts a sandbox, which an interrupt will stop.
    pub(crate) fn start_sandbox(
        &self,
        plan: SandboxPlan<'_>,
        reporter: &dyn Reporter,
    ) -> Result<Arc<Sandbox>> {
        let sandbox = self.sandboxes.start(plan, reporter)?;
        self.check_interrupt().map(|()| sandbox)
    }

    /// Returns how many actions may be under way at once, here and on the cluster together.
    pub(crate) fn width(&self) -> usize {
        let has_cluster = self.servers.cluster.as_ref().is_some_and(|cluster| cluster.is_up());
        self.options.jobs.max(1) + if has_cluster { self.servers.jobs } else { 0 }
    }

    /// Says whether an action is executing, here or on the cluster.
    pub(crate) fn is_executing(&self) -> bool {
        self.busy.lock().slots != [0; 2]
    }

    /// Waits for a free job slot on this machine.
    pub(crate) fn slot(&self) -> Lease<'_> {
        self.slot_among(0, self.options.jobs)
    }

    pub(crate) fn remote_slot(&self) -> Lease<'_> {
        self.slot_among(1, self.servers.jobs)
    }

    /// Takes a job slot on this machine if one is free now.
    pub(crate) fn idle_slot(&self) -> Option<Lease<'_>> {
        let mut busy = self.busy.lock();
        (busy.slots[0] < self.options.jobs.max(1)).then(|| self.take_slot(&mut busy, 0))?
    }

    fn slot_among(&self, place: usize, count: usize) -> Lease<'_> {
        let mut busy = self.busy.lock();
        loop {
            self.freed.wait_while(&mut busy, |busy| busy.slots[place] >= count.max(1));
            if let Some(lease) = self.take_slot(&mut busy, place) {
                return lease;
            }
            // Neither the load nor the parent's pipe can wake this thread, so it asks again in a moment.
            self.freed.wait_for(&mut busy, Duration::from_millis(20));
        }
    }

    /// Takes a slot that is free, unless the throttle holds it back.
    fn take_slot(&self, busy: &mut Busy, place: usize) -> Option<Lease<'_>> {
        if let Some(throttle) = self.throttle.get().filter(|_| place == 0 && busy.slots[0] > 0) {
            busy.tokens.push(throttle.take()?);
        }
        busy.slots[place] += 1;
        Some(Lease(self, Held::Slot(place)))
    }

    /// Waits until no other thread is at this command. The waiting thread then finds the other's result in
    /// the store, so two builds that want the same action at once run it only once.
    pub(crate) fn turn(&self, command: Digest) -> Lease<'_> {
        self.freed.wait_while(&mut self.busy.lock(), |busy| !busy.commands.insert(command));
        Lease(self, Held::Turn(command))
    }
}

impl Drop for Lease<'_> {
    fn drop(&mut self) {
        let mut busy = self.0.busy.lock();
        match &self.1 {
            Held::Turn(command) => drop(busy.commands.remove(command)),
            Held::Slot(place) => {
                busy.slots[*place] -= 1;
                if let Some((throttle, token)) =
                    self.0.throttle.get().zip(busy.tokens.pop_if(|_| *place == 0))
                {
                    throttle.give_back(token);
                }
            }
        }
        self.0.freed.notify_all();
    }
}
