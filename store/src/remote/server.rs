//! A server's address, and whether it is still worth asking.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::directory::Directory;
use super::grpc::Grpc;
use super::link::Link;
use super::objects::Objects;
use super::{Access, Backend, Fault, Traffic, s3, web};

/// Lookups that take longer than this on average cost more than most actions do.
const SLOW: Duration = Duration::from_millis(500);
/// A server that is down is left alone for this long at first, and then for twice as long each time.
const FIRST_REST: Duration = Duration::from_secs(2);
const LONGEST_REST: Duration = Duration::from_secs(60);

pub struct Server {
    /// The address, without any credential in it.
    url: String,
    transport: Transport,
    pub(crate) link: Arc<Link>,
    /// If the server is down, when it was last found so, and how long it is left alone from then.
    outage: Mutex<Option<(Instant, Duration)>>,
    has_warned: AtomicBool,
    warnings: Mutex<Vec<String>>,
    /// How many lookups there were, and how long they took.
    lookups: Mutex<(u32, Duration)>,
}

enum Transport {
    Grpc(Box<Grpc>),
    Web(Objects),
    S3 { objects: Objects, is_anonymous: bool },
    Directory(Directory),
}

impl Server {
    /// Checks the arguments, and says in the error what is wrong with them. It connects only when it is
    /// first asked something.
    pub fn new(url: &OsStr, mut access: Access, traffic: Arc<Traffic>) -> Result<Self, String> {
        let (mut shown, text) = (url.display().to_string(), url.to_str().ok_or("it is not UTF-8"));
        let link = |access: &Access| Arc::new(Link::new(access, traffic.clone()));
        let (transport, link) = if let Some(path) = url.as_bytes().strip_prefix(b"file://") {
            let (path, link) = (Path::new(OsStr::from_bytes(path)), link(&access));
            (Transport::Directory(Directory::new(path, &access.instance, link.clone())?), link)
        } else if shown.starts_with("http://") || shown.starts_with("https://") {
            let base = web::take_password(text?, &mut access)?;
            shown = base[..].split('?').next().unwrap_or_default().into();
            let link = link(&access);
            (
                Transport::Web(Objects::new(web::open(&base, &access)?, "", &access.instance, link.clone())?),
                link,
            )
        } else if shown.starts_with("s3://") {
            let (bucket, link) = (s3::Bucket::parse(text?)?, link(&access));
            let objects =
                Objects::new(bucket.open(&access)?, &bucket.prefix, &access.instance, link.clone())?;
            (Transport::S3 { objects, is_anonymous: bucket.is_anonymous }, link)
        } else {
            let link = link(&access);
            (Transport::Grpc(Grpc::new(text?, access, link.clone())?.into()), link)
        };
        Ok(Self {
            url: shown,
            transport,
            link,
            outage: Default::default(),
            has_warned: Default::default(),
            warnings: Default::default(),
            lookups: Default::default(),
        })
    }

    /// Returns the address without any password in it.
    pub fn address(&self) -> &str {
        &self.url
    }

    /// Says whether requests carry the token, the headers and the client certificate of the server's [`Access`].
    pub fn gets_access(&self) -> bool {
        matches!(self.transport, Transport::Grpc(_) | Transport::Web(_))
    }

    /// Says whether requests are signed with the user's credentials for AWS.
    pub fn gets_aws_credentials(&self) -> bool {
        matches!(self.transport, Transport::S3 { is_anonymous: false, .. })
    }

    pub fn is_up(&self) -> bool {
        !self.link.is_stopped() && self.outage.lock().is_none_or(|(since, rest)| since.elapsed() >= rest)
    }

    /// Takes the warnings that have not been taken yet.
    pub fn warnings(&self) -> Vec<String> {
        std::mem::take(&mut self.warnings.lock())
    }

    /// Ends the requests in flight, without a warning.
    pub fn stop(&self) {
        self.has_warned.store(true, Relaxed);
        self.link.stop();
    }

    pub(crate) fn backend(&self) -> &dyn Backend {
        match &self.transport {
            Transport::Grpc(grpc) => &**grpc,
            Transport::Web(objects) | Transport::S3 { objects, .. } => objects,
            Transport::Directory(directory) => directory,
        }
    }

    pub(crate) fn grpc(&self) -> Option<&Grpc> {
        if let Transport::Grpc(grpc) = &self.transport { Some(grpc) } else { None }
    }

    /// Does `work` with the server. Returns `None` if the server is down or has been given up, now or before.
    pub(crate) fn ask<T>(&self, work: impl FnOnce(&dyn Backend) -> Result<T, Fault>) -> Option<T> {
        let answer = self.is_up().then(|| work(self.backend()))?;
        self.note_outcome(answer)
            .map_err(|fault| (self.complain(&fault.text, "going on without it"), self.stop()))
            .ok()?
    }

    /// Notes from the `answer` to some work whether the server is down or back. An error is a fault that will not pass.
    pub(crate) fn note_outcome<T>(&self, answer: Result<T, Fault>) -> Result<Option<T>, Fault> {
        let mut outage = self.outage.lock();
        match answer {
            Err(fault) if fault.may_pass => {
                *outage = Some(match *outage {
                    None => (Instant::now(), FIRST_REST),
                    Some((since, rest)) if since.elapsed() < rest => (since, rest),
                    Some((_, rest)) => (Instant::now(), LONGEST_REST.min(2 * rest)),
                });
                self.complain(&fault.text, "going on without it until it is back");
                Ok(None)
            }
            answer => answer.inspect(|_| *outage = None).map(Some),
        }
    }

    /// Gives up a server that stays within each deadline, and is still too slow to be of use.
    pub(crate) fn timed<T>(&self, lookup: impl FnOnce() -> Result<T, Fault>) -> Result<T, Fault> {
        let (start, was_idle) = (Instant::now(), self.link.is_idle());
        let answer = lookup()?;
        if !(was_idle && self.link.is_idle()) {
            return Ok(answer);
        }
        let (count, total) = &mut *self.lookups.lock();
        (*count, *total) = (count.saturating_add(1), *total + start.elapsed());
        if *total > self.link.timeout && *total / *count > SLOW {
            return Err(format!("it is too slow, at {:.1?} for a lookup", *total / *count).into());
        }
        Ok(answer)
    }

    /// Adds a warning. Only the first fault is reported, since the rest mostly follow from it.
    pub(crate) fn complain(&self, fault: &str, consequence: &str) {
        if !self.has_warned.swap(true, Relaxed) {
            self.warn(&format!("{fault}; {consequence}"));
        }
    }

    pub(crate) fn warn(&self, text: &str) {
        // Part of it is the server's own text, which must not reach the terminal's controls.
        let text = self.link.without_secrets(text);
        let text: String = text.chars().map(|c| if c.is_control() { ' ' } else { c }).take(1000).collect();
        self.warnings.lock().push(format!("{}: {text}", self.url));
    }
}
