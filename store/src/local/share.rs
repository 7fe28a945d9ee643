//! Uploads to the shared cache behind a store: first the blobs that it lacks, and then the offers.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use rayon::prelude::*;
use rustc_hash::{FxHashMap, FxHashSet};

use crate::remote::cache::{Cache, NewOffers};
use crate::remote::offer::{Manifest, encode};
use crate::remote::{Alias, Backend, Copies, Fault, Name, catalog};
use crate::{Digest, Store};

/// Fewer results than this get an entry each, so that the catalog is not filled with small packs.
const FEWEST_PACKED: usize = 256;

/// Blobs to be offered, with all that goes with them.
#[derive(Default)]
pub struct Parcel {
    /// The results or graphs to offer, each as a pair of its key and its blob.
    pub offered: Vec<(Digest, Digest)>,
    pub parts: Vec<Digest>,
    /// The parts that whoever adopts an offer adds to their index, each as a pair of its key and its blob.
    pub filed: Vec<(Digest, Digest)>,
}

impl Parcel {
    fn blobs(&self) -> impl Iterator<Item = &Digest> {
        self.offered.iter().map(|(_, blob)| blob).chain(&self.parts)
    }
}

impl Store {
    /// The names of those of `digests` whose content `read` has. Each is worked out once, and remembered.
    pub(crate) fn names(
        &self,
        digests: &[Digest],
        read: impl Fn(&Digest) -> Option<Vec<u8>> + Sync,
    ) -> FxHashMap<Digest, Name> {
        let known = self.index.aliases(digests, true).unwrap_or_default();
        let mut names: FxHashMap<_, _> =
            known.into_iter().map(|Alias(digest, name)| (digest, name)).collect();
        let unknown: FxHashSet<_> = digests.iter().filter(|digest| !names.contains_key(digest)).collect();
        let new: Vec<_> = unknown
            .into_par_iter()
            .filter_map(|digest| Some(Alias(*digest, Name::of(&read(digest)?))))
            .collect();
        let _ = self.keep_origins(new.iter().map(|alias| alias.0)).map(|()| self.index.learn(&new, true));
        names.extend(new.into_iter().map(|Alias(digest, name)| (digest, name)));
        names
    }

    /// Returns those of the records `digests` that the shared cache may lack. If it does not answer, that is all of them.
    pub fn unshared(&self, digests: &[Digest]) -> Vec<Digest> {
        let mut names = self.names(digests, |digest| self.get(digest));
        let all = Vec::from_iter(names.values().copied());
        let missing = self.uploading(|_, backend| {
            let packed = self.freshly_packed(backend, digests)?;
            names.retain(|digest, _| !packed.contains(digest));
            if names.is_empty() {
                return Ok(Vec::new());
            }
            // A graph's records have their own bundles, which are uploaded only once each of them has been offered.
            let unbundled = FxHashSet::from_iter(backend.unbundled(&all)?);
            let doubtful = Vec::from_iter(names.values().copied().filter(|name| unbundled.contains(name)));
            // To ask for each of so many would cost more than their pack.
            if backend.lacks_batches() && doubtful.len() >= FEWEST_PACKED {
                return Ok(doubtful);
            }
            backend.missing(&doubtful)
        });
        let missing = FxHashSet::from_iter(missing.unwrap_or(all));
        names.into_iter().filter(|(_, name)| missing.contains(name)).map(|(digest, _)| digest).collect()
    }

    /// Uploads what the shared cache lacks, and only then the offers. Returns how many parcels were
    /// whole; `None` if the cache did not take them.
    pub fn share(&self, parcels: &[Parcel]) -> Option<usize> {
        self.uploading(|cache, backend| {
            let mut shipment = Shipment::new(cache, self.names_in(parcels));
            let whole = parcels.iter().filter_map(|parcel| shipment.add(parcel, Vec::new())).count();
            shipment.send(self, backend).map(|()| whole)
        })
    }

    /// Like [`Self::share`], for parcels of single results. These may go into a pack, where only
    /// [`Self::packed_offers`] finds them.
    pub fn share_results(&self, parcels: &[Parcel]) -> Option<usize> {
        let is_large = parcels.len() >= FEWEST_PACKED || self.cache.as_ref()?.has_packed.load(Relaxed);
        if !(is_large && self.prefers_packs()) {
            return self.share(parcels);
        }
        self.uploading(|cache, backend| {
            let mut names = self.names_in(parcels);
            let is_whole = |parcel: &&Parcel| parcel.blobs().all(|blob| names.contains_key(blob));
            let whole = Vec::from_iter(parcels.iter().filter(is_whole));
            let mut results = Vec::from_iter(whole.iter().flat_map(|parcel| &parcel.offered).copied());
            if results.is_empty() {
                return Ok(whole.len());
            }
            let mut parts = Vec::from_iter(whole.iter().flat_map(|parcel| parcel.blobs()).copied());
            results.sort_unstable();
            parts.sort_unstable();
            parts.dedup();
            let contents = catalog::table_of_contents(&results);
            let root = self.put(&contents)?;
            names.insert(root, Name::of(&contents));

            let mut shipment = Shipment::new(cache, names);
            shipment
                .add(&Parcel { offered: vec![(catalog::key(), root)], parts, filed: Vec::new() }, results);
            shipment.send(self, backend)?;
            cache.has_packed.store(true, Relaxed);
            *cache.packs.lock() = None;
            Ok(whole.len())
        })
    }

    fn names_in(&self, parcels: &[Parcel]) -> FxHashMap<Digest, Name> {
        self.names(&Vec::from_iter(parcels.iter().flat_map(Parcel::blobs).copied()), |digest| {
            self.get(digest)
        })
    }

    /// After an upload has failed, returns for how long it is worth trying again once nothing else is left to do.
    /// Returns `None` if the cache takes no more uploads.
    pub fn upload_patience(&self) -> Option<Duration> {
        let link = &self.for_uploads()?.server.link;
        // A server that has never answered is not just restarting.
        Some(if link.has_answered() { link.timeout } else { Duration::ZERO })
    }

    /// An upload is tried even while the server counts as down, since no build waits for it.
    fn for_uploads(&self) -> Option<&Cache> {
        self.cache
            .as_ref()
            .filter(|cache| !(cache.server.link.is_stopped() || cache.refuses_uploads.load(Relaxed)))
    }

    /// A server that refuses uploads may still be good to read from.
    fn uploading<T>(&self, work: impl FnOnce(&Cache, &dyn Backend) -> Result<T, Fault>) -> Option<T> {
        let cache = self.for_uploads()?;
        let refused = |fault: Fault| {
            cache.refuses_uploads.store(true, Relaxed);
            cache.server.complain(&fault.text, "nothing more is uploaded");
        };
        cache.server.note_outcome(work(cache, cache.server.backend())).map_err(refused).ok()?
    }
}

/// What is made of some parcels for their upload.
struct Shipment<'a> {
    cache: &'a Cache,
    names: FxHashMap<Digest, Name>,
    manifests: FxHashMap<Name, Vec<u8>>,
    groups: Vec<(Vec<Name>, Copies)>,
    offers: FxHashMap<Digest, NewOffers>,
}

impl<'a> Shipment<'a> {
    fn new(cache: &'a Cache, names: FxHashMap<Digest, Name>) -> Self {
        Self {
            cache,
            names,
            manifests: FxHashMap::default(),
            groups: Vec::new(),
            offers: FxHashMap::default(),
        }
    }

    /// Adds a parcel, unless one of its parts has no name. If it is a pack, `packed` has its results.
    fn add(&mut self, parcel: &Parcel, packed: Vec<(Digest, Digest)>) -> Option<()> {
        let alias = |digest: &Digest| Some(Alias(*digest, *self.names.get(digest)?));
        let parts = parcel.parts.iter().map(alias).collect::<Option<_>>()?;
        let content = Manifest { parts, filed: parcel.filed.clone(), packed };
        let bytes = encode(&content);
        let manifest = Alias(Digest::of(&bytes), Name::of(&bytes));
        let has_results = !(content.filed.is_empty() && content.packed.is_empty());
        let copies = if has_results { Copies::OnlyInBundle } else { Copies::AlsoAlone };
        self.groups.extend(content.groups().map(|group| (group, copies)));
        for (key, root) in parcel.offered.iter().filter_map(|(key, blob)| Some((key, alias(blob)?))) {
            self.manifests.entry(manifest.1).or_insert_with(|| bytes.clone());
            let new = self.offers.entry(*key).or_default();
            new.offers.push(self.cache.offer(key, root, manifest));
            new.blobs.extend([&root, &manifest].into_iter().chain(&content.parts).map(|alias| alias.1));
        }
        Some(())
    }

    fn send(self, store: &Store, backend: &dyn Backend) -> Result<(), Fault> {
        let stored: FxHashMap<_, _> = self.names.iter().map(|(digest, name)| (*name, digest)).collect();
        let read = |name: &Name| self.manifests.get(name).cloned().or_else(|| store.get(stored.get(name)?));
        let offers = self.offers.values().flat_map(|new| &new.offers);
        let mut alone = FxHashSet::from_iter(offers.flat_map(|offer| [offer.root.1, offer.manifest.1]));
        for (group, copies) in &self.groups {
            alone.extend(backend.upload_group(group, *copies, &read)?);
        }
        backend.upload(&backend.missing(&Vec::from_iter(alone))?, &read)?;
        self.cache.add_offers(backend, &Vec::from_iter(self.offers))
    }
}
