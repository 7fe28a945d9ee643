//! The shared cache behind a store.
//!
//! Under a key it has an *entry*: a list of signed offers, as the index has candidates. An offer names
//! one blob, and a *manifest* that says what the server calls every blob that goes with it.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;
use rayon::prelude::*;
use rustc_hash::{FxHashMap, FxHashSet};
use serde::{Deserialize, Serialize};

use super::{Alias, Backend, Entry, Fault, Name, PublicKey, SecretKey, Server, in_lanes};
use crate::blobs::MEMORY_LIMIT;
use crate::{Digest, KeyHasher, ResultOrigin, Store};

/// How many offers an entry keeps.
const OFFERS: usize = 8;
/// How many results that proved wrong are remembered.
const REJECTED: u32 = 4096;

#[derive(Default)]
#[non_exhaustive]
pub struct Trust {
    /// The keys whose signatures are accepted. If there are none, every offer is accepted.
    pub trusted: Vec<PublicKey>,
    pub signing: Option<SecretKey>,
}

pub(crate) struct Cache {
    server: Arc<Server>,
    trust: Trust,
    refuses_uploads: AtomicBool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Offer {
    root: Alias,
    manifest: Alias,
    #[serde(with = "serde_bytes")]
    signature: Vec<u8>,
}

#[derive(Default, Serialize, Deserialize)]
struct Manifest {
    parts: Vec<Alias>,
    /// The parts that are results themselves, each as a pair of its key and its blob.
    filed: Vec<(Digest, Digest)>,
}

/// Blobs to be offered, with all that goes with them.
#[derive(Default)]
pub struct Parcel {
    /// The results or graphs to offer, each as a pair of its key and its blob.
    pub offered: Vec<(Digest, Digest)>,
    pub parts: Vec<Digest>,
    /// The parts that whoever adopts an offer adds to their index, each as a pair of its key and its blob.
    pub filed: Vec<(Digest, Digest)>,
}

impl Offer {
    pub fn blob(&self) -> Digest {
        self.root.0
    }

    /// Returns what is signed. That includes the key, so that an offer cannot be moved under another key.
    fn message(&self, key: &Digest) -> Digest {
        KeyHasher::new("offer").digest(key).digest(&self.root.0).digest(&self.manifest.0).finish()
    }
}

impl Manifest {
    /// Divides the parts into the records and the files, since some readers want only the former.
    fn groups(&self) -> [Vec<Name>; 2] {
        let records = FxHashSet::from_iter(self.filed.iter().map(|&(_, blob)| blob));
        let (records, files) = self.parts.iter().partition(|part| records.contains(&part.0));
        [records, files].map(|group: Vec<&Alias>| group.iter().map(|part| part.1).collect())
    }
}

fn encode(value: &impl Serialize) -> Vec<u8> {
    serde_cbor_2::to_vec(value).expect("it is plain data")
}

impl Cache {
    /// An entry that does not decode is an empty one, and the next upload replaces it.
    fn entry(&self, backend: &dyn Backend, key: &Digest) -> Result<Vec<Offer>, Fault> {
        let bytes = self.server.timed(|| backend.entry(key))?.unwrap_or_default();
        let mut offers: Vec<Offer> = serde_cbor_2::from_slice(&bytes).unwrap_or_default();
        offers.truncate(OFFERS);
        Ok(offers)
    }

    /// Puts the `new` offers before those that each key has. Two uploaders may race here, and the one that loses costs
    /// someone a miss.
    fn add_offers(&self, backend: &dyn Backend, new: &[(Digest, NewOffers)]) -> Result<(), Fault> {
        let changed = Mutex::new(Vec::new());
        in_lanes(new, |(key, new)| {
            let (old, mut offers) = (self.entry(backend, key)?, new.offers.clone());
            offers.extend(old.iter().filter(|offer| !new.offers.contains(offer)).cloned());
            offers.truncate(OFFERS);
            if offers != old {
                changed.lock().push(Entry { key: *key, value: encode(&offers), blobs: new.blobs.clone() });
            }
            Ok(())
        })?;
        backend.set_entries(&changed.into_inner())
    }

    fn trusts(&self, key: &Digest, offer: &Offer) -> bool {
        let keys = &self.trust.trusted;
        keys.is_empty()
            || keys.iter().any(|trusted| trusted.has_signed(&offer.message(key), &offer.signature))
    }
}

impl Store {
    /// From now on, a blob that is missing here is fetched from `server` if that is known to have it.
    pub fn attach(&mut self, server: Arc<Server>, mut trust: Trust) {
        // A signing key is trusted too. That turns checking on, so whoever signs does not pass on what
        // just anyone has uploaded.
        trust.trusted.extend(trust.signing.as_ref().map(SecretKey::public));
        self.cache = Some(Cache { server, trust, refuses_uploads: false.into() });
    }

    fn cache(&self) -> Option<&Cache> {
        self.cache.as_ref().filter(|cache| cache.server.is_up())
    }

    /// Says whether the keys that are given let the result or graph in `blob` be used. With no key, any may be.
    pub fn is_trusted(&self, blob: &Digest) -> bool {
        !self.checks_signatures() || self.origin(blob) < ResultOrigin::UnsignedCache
    }

    fn checks_signatures(&self) -> bool {
        self.cache.as_ref().is_some_and(|cache| !cache.trust.trusted.is_empty())
    }

    /// Lists the trusted offers for `key`, newest first.
    pub fn offers(&self, key: &Digest) -> Vec<Offer> {
        let Some(cache) = self.cache() else { return Vec::new() };
        let all = cache.server.ask(|backend| cache.entry(backend, key)).unwrap_or_default();
        let (trusted, others): (Vec<_>, Vec<_>) = all.into_iter().partition(|offer| cache.trusts(key, offer));
        let missed =
            others.iter().filter(|other| trusted.iter().all(|offer| offer.root != other.root)).count() as u64;
        if missed > 0 && cache.server.link.traffic.untrusted.fetch_add(missed, Relaxed) == 0 {
            cache.server.warn(
                "it has results that are unsigned, or not signed by a trusted key; each counts as a miss",
            );
        }
        trusted
    }

    /// Fetches an offer's own blob, so that the caller can decide whether to adopt it.
    pub fn inspect(&self, offer: &Offer) -> Option<Vec<u8>> {
        self.download(Vec::from_iter(
            [offer.root, offer.manifest].into_iter().filter(|alias| !self.has(&alias.0)),
        ));
        self.get(&offer.root.0)
    }

    /// Notes here which blobs come with an inspected offer, without fetching them yet. Returns the results
    /// that it added to the index, or `None` if the offer is incomplete or holds something that has proved
    /// wrong.
    pub fn adopt(&self, offer: &Offer, keep: u32) -> Option<Vec<Digest>> {
        let manifest: Manifest = serde_cbor_2::from_slice(&self.get(&offer.manifest.0)?).ok()?;
        if let Some(cache) = &self.cache {
            manifest.groups().iter().for_each(|group| cache.server.backend().note_group(group));
        }
        let Manifest { parts, filed } = manifest;
        let blobs: Vec<_> = filed.iter().map(|&(_, blob)| blob).collect();
        let rejected = FxHashSet::from_iter(self.candidates(&rejected_key()).ok()?);
        if blobs.iter().chain([&offer.root.0]).any(|blob| rejected.contains(blob)) {
            return None;
        }
        let origin =
            if self.checks_signatures() { ResultOrigin::SignedCache } else { ResultOrigin::UnsignedCache };
        self.note_offered(&[&blobs[..], &[offer.root.0]].concat(), origin).ok()?;
        self.index.learn(&parts, false).and_then(|()| self.index.insert(&filed, keep, 0)).ok()?;
        Some(blobs)
    }

    /// Keeps a shared cache from bringing this result back.
    pub fn reject(&self, blob: &Digest) -> Result<(), crate::Error> {
        self.file_under(&rejected_key(), blob, REJECTED)
    }

    /// Whether a blob is missing here, and said to be in the shared cache.
    pub fn is_elsewhere(&self, digest: &Digest) -> bool {
        self.cache().is_some()
            && !self.has(digest)
            && !self.index.aliases(&[*digest], false).unwrap_or_default().is_empty()
    }

    /// Fetches, in few requests, those of `digests` that are elsewhere.
    pub fn prefetch<'d>(&self, digests: impl IntoIterator<Item = &'d Digest>) {
        if self.cache().is_some() {
            let distinct: FxHashSet<_> = digests.into_iter().copied().collect();
            let absent: Vec<_> = distinct.into_iter().filter(|digest| !self.has(digest)).collect();
            self.download(self.index.aliases(&absent, false).unwrap_or_default());
        }
    }

    fn download(&self, aliases: Vec<Alias>) {
        let Some(cache) = self.cache().filter(|_| !aliases.is_empty()) else { return };
        let possible = aliases.iter().filter(|alias| alias.1.size <= MEMORY_LIMIT);
        let wanted: FxHashMap<_, _> = possible.map(|&Alias(digest, name)| (name, digest)).collect();
        let arrived = Mutex::new(Vec::new());
        let take = |name: &Name, bytes: Vec<u8>| {
            let digest =
                self.put(&bytes).map_err(|error| format!("its files cannot be stored here: {error}"))?;
            arrived.lock().push(Alias(digest, *name));
            if wanted.get(name) == Some(&digest) {
                Ok(())
            } else {
                Err(format!("it has other bytes for the blob {}", name.hex()).into())
            }
        };
        let ended =
            cache.server.ask(|backend| backend.download(&Vec::from_iter(wanted.keys().copied()), &take));
        // What did not come has been evicted, and is not asked for again.
        let lost: Vec<_> = aliases
            .iter()
            .map(|alias| alias.0)
            .filter(|digest| ended.is_some() && !self.has(digest))
            .collect();
        let _ = self
            .index
            .forget_descriptions(&lost)
            .and_then(|()| self.index.learn(&arrived.into_inner(), true));
    }

    /// The names of those of `digests` whose content `read` has. Each is worked out once, and remembered.
    pub(super) fn names(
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

    /// Returns those of `digests` that the shared cache lacks. If it does not answer, that is all of them.
    pub fn unshared(&self, digests: &[Digest]) -> Vec<Digest> {
        let names = self.names(digests, |digest| self.get(digest));
        let all = Vec::from_iter(names.values().copied());
        let missing = self.uploading(|_, backend| {
            backend.note_group(&all);
            backend.missing(&all)
        });
        let missing = FxHashSet::from_iter(missing.unwrap_or(all));
        names.into_iter().filter(|(_, name)| missing.contains(name)).map(|(digest, _)| digest).collect()
    }

    /// Uploads what the shared cache lacks, and only then the offers. Returns how many parcels were
    /// whole; `None` if the cache did not take them.
    pub fn share(&self, parcels: &[Parcel]) -> Option<usize> {
        self.uploading(|cache, backend| {
            let roots = |parcel: &Parcel| Vec::from_iter(parcel.offered.iter().map(|&(_, blob)| blob));
            let digests: Vec<_> =
                parcels.iter().flat_map(|parcel| [roots(parcel), parcel.parts.clone()].concat()).collect();
            let names = self.names(&digests, |digest| self.get(digest));
            let mut shipment = Shipment::default();
            let whole =
                parcels.iter().filter_map(|parcel| shipment.add(parcel, &names, &cache.trust)).count();

            let Shipment { manifests, groups, offers } = shipment;
            let stored: FxHashMap<_, _> = names.iter().map(|(digest, name)| (*name, digest)).collect();
            let read = |name: &Name| manifests.get(name).cloned().or_else(|| self.get(stored.get(name)?));
            groups.iter().for_each(|group| backend.note_group(group));
            let missing = backend.missing(&Vec::from_iter(stored.keys().chain(manifests.keys()).copied()))?;
            backend.upload(&missing, &read)?;
            groups.iter().try_for_each(|group| backend.upload_group(group, &read))?;
            cache.add_offers(backend, &Vec::from_iter(offers))?;
            Ok(whole)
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
#[derive(Default)]
struct Shipment {
    manifests: FxHashMap<Name, Vec<u8>>,
    groups: Vec<Vec<Name>>,
    offers: FxHashMap<Digest, NewOffers>,
}

/// The offers to add under one key, and the blobs that they need.
#[derive(Default)]
struct NewOffers {
    offers: Vec<Offer>,
    blobs: Vec<Name>,
}

impl Shipment {
    /// Adds a parcel, unless one of its parts is not among `names`.
    fn add(&mut self, parcel: &Parcel, names: &FxHashMap<Digest, Name>, trust: &Trust) -> Option<()> {
        let alias = |digest: &Digest| Some(Alias(*digest, *names.get(digest)?));
        let parts = parcel.parts.iter().map(alias).collect::<Option<_>>()?;
        let content = Manifest { parts, filed: parcel.filed.clone() };
        let bytes = encode(&content);
        let manifest = Alias(Digest::of(&bytes), Name::of(&bytes));
        self.manifests.insert(manifest.1, bytes);
        self.groups.extend(content.groups());
        for (key, root) in parcel.offered.iter().filter_map(|(key, blob)| Some((key, alias(blob)?))) {
            let mut offer = Offer { root, manifest, signature: Vec::new() };
            if let Some(signer) = &trust.signing {
                offer.signature = signer.sign(&offer.message(key));
            }
            let new = self.offers.entry(*key).or_default();
            new.offers.push(offer);
            new.blobs.extend([&root, &manifest].into_iter().chain(&content.parts).map(|alias| alias.1));
        }
        Some(())
    }
}

fn rejected_key() -> Digest {
    KeyHasher::new("rejected").finish()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::mutate::mutants;

    #[test]
    fn no_change_to_a_signed_offer_or_a_key_is_trusted() {
        let (signer, key) =
            (SecretKey::parse(format!("ed25519-secret:{:064}", 7).as_bytes()).unwrap(), Digest::of(b"key"));
        let [root, manifest] = [b"r", b"m"].map(|bytes| Alias(Digest::of(bytes), Name::of(bytes)));
        let mut offer = Offer { root, manifest, signature: Vec::new() };
        offer.signature = signer.sign(&offer.message(&key));
        let is_trusted =
            |offer: &Offer, key| signer.public().has_signed(&offer.message(key), &offer.signature);
        assert!(is_trusted(&offer, &key) && !is_trusted(&offer, &root.0));
        for other in mutants(&[encode(&offer)], 3000)
            .filter_map(|bytes| serde_cbor_2::from_slice::<Offer>(&bytes).ok())
        {
            assert!(!is_trusted(&other, &key) || (other.root.0, other.manifest.0) == (root.0, manifest.0));
        }
        for other in mutants(&[signer.public().to_string()], 1000).filter_map(|text| PublicKey::parse(&text))
        {
            assert_eq!(other.has_signed(&offer.message(&key), &offer.signature), other == signer.public());
        }
    }
}
