//! A cache on a web server or in a bucket, which can only get, put and look for one object at a time.
//!
//! ```text
//! INSTANCE/kbh-1-entry-abcd…    an entry, named by its key
//! INSTANCE/kbh-1-blob-abcd…     one zstd frame, named by the SHA-256 of what it expands to
//! INSTANCE/kbh-1-bundle-abcd…   some small blobs of one offer, in one frame
//! ```
//!
//! There are no directories of kbh's own, because not every web server can make them.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, SystemTime};

use futures_util::StreamExt;
use object_store::path::Path;
use object_store::{ObjectStore, ObjectStoreExt, PutPayload};
use parking_lot::Mutex;
use rustc_hash::{FxHashMap, FxHashSet};

use super::bundle::{self, Bundle};
use super::link::Link;
use super::{Backend, Copies, Entry, Fault, LARGEST_ENTRY, Name, Read, Take, in_lanes};
use crate::Digest;

/// An upload writes an older object again. Teams delete by age, which must not take what new entries still need.
const FRESH: Duration = Duration::from_secs(7 * 24 * 3600);
/// A bundle is downloaded if at least one in this many of its blobs is wanted.
const WORTHWHILE: usize = 32;

/// A bundle, with some of the blobs that it has.
type Members = (Arc<Bundle>, Vec<Name>);

/// Gives the client for the next request. It changes when a bucket turns out to be in another region.
pub(super) type Client = Box<dyn Fn() -> Arc<dyn ObjectStore> + Send + Sync>;

pub(super) struct Objects {
    client: Client,
    directory: Path,
    link: Arc<Link>,
    /// The bundle that each blob should be in, as far as the offers seen so far tell.
    bundles: Mutex<FxHashMap<Name, Arc<Bundle>>>,
    /// The objects that have been written, or seen to be fresh.
    present: Mutex<FxHashSet<Path>>,
}

impl Objects {
    pub(super) fn new(client: Client, prefix: &str, instance: &str, link: Arc<Link>) -> Result<Self, String> {
        let directory = Path::parse([prefix, instance].join("/").trim_matches('/'))
            .map_err(|_| "its path or the instance is no name for a directory")?;
        Ok(Self { client, directory, link, bundles: Mutex::default(), present: Mutex::default() })
    }

    fn path(&self, kind: &str, hex: impl std::fmt::Display) -> Path {
        self.directory.clone().join(format!("kbh-1-{kind}-{hex}"))
    }

    /// Makes a request that moves about `bytes`. Returns `None` if there is no such object.
    fn call<T>(
        &self,
        bytes: u64,
        request: impl AsyncFn() -> object_store::Result<T>,
    ) -> Result<Option<T>, Fault> {
        self.link.call(self.link.timeout, bytes, async || match request().await {
            Err(object_store::Error::NotFound { .. }) => Ok(None),
            answer => Ok(Some(answer?)),
        })
    }

    /// Reads an object of about `size` bytes. It stops once it has more than `limit`.
    fn get(&self, path: &Path, size: u64, limit: u64) -> Result<Option<Vec<u8>>, Fault> {
        self.call(size, async || {
            let (mut pieces, mut bytes) = ((self.client)().get(path).await?.into_stream(), Vec::new());
            while bytes.len() as u64 <= limit
                && let Some(piece) = self.link.unless_stalled(0, pieces.next()).await?.transpose()?
            {
                self.link.traffic.downloaded_bytes.fetch_add(piece.len() as u64, Relaxed);
                bytes.extend_from_slice(&piece);
            }
            Ok(bytes)
        })
    }

    /// Reads an object and has `unpack` check it. A damaged one is removed if that is allowed, so that the next upload
    /// replaces it.
    fn get_checked<T>(
        &self,
        kind: &str,
        name: &Name,
        unpack: impl FnOnce(Vec<u8>) -> Result<T, Fault>,
    ) -> Result<Option<T>, Fault> {
        let path = self.path(kind, name.hex());
        let discard = |_: &Fault| drop(self.call(0, async || (self.client)().delete(&path).await));
        self.get(&path, name.size, name.largest_frame())?.map(unpack).transpose().inspect_err(discard)
    }

    fn put(&self, path: Path, bytes: Vec<u8>) -> Result<(), Fault> {
        let (size, payload) = (bytes.len() as u64, PutPayload::from(bytes));
        let done = self.call(size, async || (self.client)().put(&path, payload.clone()).await)?;
        done.ok_or("it has no such bucket or directory")?;
        self.link.traffic.uploaded_bytes.fetch_add(size, Relaxed);
        self.present.lock().insert(path);
        Ok(())
    }

    fn is_fresh(&self, kind: &str, name: &Name) -> Result<bool, Fault> {
        self.is_fresh_at(self.path(kind, name.hex()))
    }

    fn is_fresh_at(&self, path: Path) -> Result<bool, Fault> {
        if self.present.lock().contains(&path) {
            return Ok(true);
        }
        let head = || self.call(0, async || (self.client)().head(&path).await);
        let found = match head() {
            // A refusal of HEAD has no body, so only that of GET gives the server's reason or its region.
            Err(Fault { may_pass: false, .. }) => self.get(&path, 0, 0).and_then(|_| head()),
            answer => answer,
        };
        // An object whose server tells no time has the time 0.
        let is_fresh = found?.is_some_and(|found| {
            let time = SystemTime::from(found.last_modified);
            time == SystemTime::UNIX_EPOCH || time.elapsed().unwrap_or_default() < FRESH
        });
        self.present.lock().extend(is_fresh.then_some(path));
        Ok(is_fresh)
    }

    /// Sorts `names` into the bundles that should have them. The second list has the others.
    fn by_bundle(&self, names: &[Name]) -> (Vec<Members>, Vec<Name>) {
        let (known, mut bundled, mut others) = (self.bundles.lock(), FxHashMap::default(), Vec::new());
        for name in names {
            match known.get(name) {
                Some(bundle) => {
                    bundled.entry(bundle.name).or_insert((bundle.clone(), Vec::new())).1.push(*name)
                }
                None => others.push(*name),
            }
        }
        (bundled.into_values().collect(), others)
    }

    /// Downloads the bundles of the blobs `wanted`, and gives `take` those members for which `is_kept` holds. Returns the
    /// blobs whose bundle is not there.
    fn download_bundles(
        &self,
        wanted: &[Members],
        is_kept: fn(&Name, &[Name]) -> bool,
        take: Take<'_>,
    ) -> Result<Vec<Name>, Fault> {
        names_left(wanted, |(bundle, names)| {
            let Some(mut members) =
                self.get_checked("bundle", &bundle.name, |frame| bundle.unpack(&frame))?
            else {
                return Ok(names.clone());
            };
            members.retain(|(member, _)| is_kept(member, names));
            members.into_iter().try_for_each(|(member, bytes)| take(&member, bytes)).map(|()| Vec::new())
        })
    }
}

/// Returns those of `names` that none of `bundles` holds.
fn outside(bundles: &[Bundle], names: &[Name]) -> Vec<Name> {
    let members = FxHashSet::from_iter(bundles.iter().flat_map(|bundle| &bundle.members));
    names.iter().filter(|name| !members.contains(name)).copied().collect()
}

/// Does `work` on all items at once, and joins the names that it returns.
fn names_left<T: Sync>(
    items: &[T],
    work: impl Fn(&T) -> Result<Vec<Name>, Fault> + Sync,
) -> Result<Vec<Name>, Fault> {
    let left = Mutex::new(Vec::new());
    in_lanes(items, |item| work(item).map(|names| left.lock().extend(names)))?;
    Ok(left.into_inner())
}

impl Backend for Objects {
    fn entry(&self, key: &Digest) -> Result<Option<Vec<u8>>, Fault> {
        self.get(&self.path("entry", key), 0, LARGEST_ENTRY)
    }

    fn set_entries(&self, entries: &[Entry]) -> Result<(), Fault> {
        in_lanes(entries, |entry| self.put(self.path("entry", entry.key), entry.value.clone()))
    }

    fn missing(&self, names: &[Name]) -> Result<Vec<Name>, Fault> {
        let is_missing = |name: &Name| Ok::<_, Fault>(name.size > 0 && !self.is_fresh("blob", name)?);
        names_left(names, |name| Ok(Vec::from_iter(is_missing(name)?.then_some(*name))))
    }

    fn upload(&self, names: &[Name], read: Read<'_>) -> Result<(), Fault> {
        in_lanes(names, |name| {
            let Some(bytes) = read(name) else { return Ok(()) };
            self.put(self.path("blob", name.hex()), crate::compress(&bytes)?)
        })
    }

    /// A blob may be there alone, in a bundle, or both. So where one is missing, the other is tried.
    fn download(&self, names: &[Name], take: Take<'_>) -> Result<(), Fault> {
        let (mut bundled, mut single) = self.by_bundle(names);
        let is_little = |(bundle, names): &mut Members| {
            names.len() == 1 || names.len() * WORTHWHILE < bundle.members.len()
        };
        single.extend(bundled.extract_if(.., is_little).flat_map(|(_, names)| names));
        single.extend(self.download_bundles(&bundled, |member, wanted| wanted.contains(member), take)?);
        single.sort_unstable_by_key(|name| std::cmp::Reverse(name.size));
        let absent = names_left(&single, |name| {
            match self.get_checked("blob", name, |frame| name.unpack(frame, true))? {
                Some(bytes) => take(name, bytes).map(|()| Vec::new()),
                None => Ok(vec![*name]),
            }
        })?;
        // Whoever wants blobs one by one would otherwise get the same bundle again and again.
        self.download_bundles(&self.by_bundle(&absent).0, |_, _| true, take).map(drop)
    }

    fn lacks_batches(&self) -> bool {
        true
    }

    fn is_entry_old(&self, key: &Digest) -> Result<bool, Fault> {
        Ok(!self.is_fresh_at(self.path("entry", key))?)
    }

    /// Newer offers are mostly seen first, and their bundles are the last to expire.
    fn note_group(&self, names: &[Name]) {
        let mut known = self.bundles.lock();
        for bundle in bundle::divide(names).into_iter().map(Arc::new) {
            for &member in &bundle.members {
                known.entry(member).or_insert_with(|| bundle.clone());
            }
        }
    }

    fn unbundled(&self, names: &[Name]) -> Result<Vec<Name>, Fault> {
        let bundles = bundle::divide(names);
        let of_absent_bundles = names_left(&bundles, |bundle| {
            Ok(if self.is_fresh("bundle", &bundle.name)? { Vec::new() } else { bundle.members.clone() })
        })?;
        Ok([of_absent_bundles, outside(&bundles, names)].concat())
    }

    fn upload_group(&self, names: &[Name], copies: Copies, read: Read<'_>) -> Result<Vec<Name>, Fault> {
        let bundles = bundle::divide(names);
        let alone = names_left(&bundles, |bundle| {
            if self.is_fresh("bundle", &bundle.name)? {
                return Ok(Vec::new());
            }
            let Some(frame) = bundle.pack(read)? else { return Ok(bundle.members.clone()) };
            self.put(self.path("bundle", bundle.name.hex()), frame)?;
            Ok(if copies == Copies::AlsoAlone { bundle.members.clone() } else { Vec::new() })
        })?;
        Ok([alone, outside(&bundles, names)].concat())
    }
}

impl From<object_store::Error> for Fault {
    fn from(error: object_store::Error) -> Self {
        let first: &(dyn std::error::Error + 'static) = &error;
        let causes = Vec::from_iter(std::iter::successors(Some(first), |cause| cause.source()));
        if let Some(own) = causes.iter().find_map(|cause| cause.downcast_ref::<Self>()) {
            return own.clone();
        }
        // The last cause is the one to act on, and the others would repeat the address with all that it holds.
        let mut text = causes.last().unwrap_or(&first).to_string();
        if text.starts_with("invalid peer certificate") {
            text += "; name its authority, or its own self-signed certificate, with --remote-ca";
        }
        Self { text, may_pass: causes.iter().any(|cause| cause.is::<reqwest::Error>()) }
    }
}

impl From<Fault> for object_store::Error {
    fn from(fault: Fault) -> Self {
        Self::Generic { store: "kbh", source: fault.into() }
    }
}
