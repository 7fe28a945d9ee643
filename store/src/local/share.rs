//! Uploads to the shared cache behind a store: first the blobs that it lacks, and then the offers.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use rayon::prelude::*;
use rustc_hash::{FxHashMap, FxHashSet};

use crate::remote::cache::{Cache, NewOffers, Trust};
use crate::remote::offer::{Manifest, Offer, encode};
use crate::remote::{Alias, Backend, Fault, Name};
use crate::{Digest, Store};

/// Blobs to be offered, with all that goes with them.
#[derive(Default)]
pub struct Parcel {
    /// The results or graphs to offer, each as a pair of its key and its blob.
    pub offered: Vec<(Digest, Digest)>,
    pub parts: Vec<Digest>,
    /// The parts that whoever adopts an offer adds to their index, each as a pair of its key and its blob.
    pub filed: Vec<(Digest, Digest)>,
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
