//! The offers in a shared cache, and which of them to trust.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Instant;

use parking_lot::Mutex;
use rustc_hash::{FxHashMap, FxHashSet};

use super::catalog::{self, MOST_PACKS, Pack};
use super::offer::{Manifest, OFFERS, Offer, encode};
use super::{Alias, Backend, Entry, Fault, Name, PublicKey, SecretKey, Server, in_lanes};
use crate::Digest;

#[derive(Default)]
#[non_exhaustive]
pub struct Trust {
    /// The keys whose signatures are accepted. If there are none, every offer is accepted.
    pub trusted: Vec<PublicKey>,
    pub signing: Option<SecretKey>,
}

pub(crate) struct Cache {
    pub(crate) server: Arc<Server>,
    pub(crate) trust: Trust,
    pub(crate) refuses_uploads: AtomicBool,
    /// This process has uploaded a pack.
    pub(crate) has_packed: AtomicBool,
    /// The trusted packs of the catalog, newest first, with the time at which that was read.
    pub(crate) packs: Mutex<Option<(Instant, Arc<[Pack]>)>>,
    pub(crate) manifests: Mutex<Manifests>,
}

/// The manifests that this process has read, of a cache that has no batches.
#[derive(Default)]
pub(crate) struct Manifests {
    pub(crate) by_digest: FxHashMap<Digest, Arc<Manifest>>,
    pub(crate) parts: FxHashSet<Digest>,
}

/// The offers to add under one key, and the blobs that they need.
#[derive(Default)]
pub(crate) struct NewOffers {
    pub(crate) offers: Vec<Offer>,
    pub(crate) blobs: Vec<Name>,
}

impl Cache {
    pub(crate) fn new(server: Arc<Server>, trust: Trust) -> Self {
        Self {
            server,
            trust,
            refuses_uploads: false.into(),
            has_packed: false.into(),
            packs: Mutex::default(),
            manifests: Mutex::default(),
        }
    }

    /// Returns an offer for `key`, which is signed if there is a signing key.
    pub(crate) fn offer(&self, key: &Digest, root: Alias, manifest: Alias) -> Offer {
        let mut offer = Offer { root, manifest, signature: Vec::new() };
        if let Some(signer) = &self.trust.signing {
            offer.signature = signer.sign(&offer.message(key));
        }
        offer
    }

    /// An entry that does not decode is an empty one, and the next upload replaces it.
    pub(crate) fn entry(&self, backend: &dyn Backend, key: &Digest) -> Result<Vec<Offer>, Fault> {
        let bytes = self.server.timed(|| backend.entry(key))?.unwrap_or_default();
        let mut offers: Vec<Offer> = serde_cbor_2::from_slice(&bytes).unwrap_or_default();
        offers.truncate(most_offers(key));
        Ok(offers)
    }

    pub(crate) fn trusts(&self, key: &Digest, offer: &Offer) -> bool {
        let keys = &self.trust.trusted;
        keys.is_empty()
            || keys.iter().any(|trusted| trusted.has_signed(&offer.message(key), &offer.signature))
    }

    /// Puts the `new` offers before those that each key has. Two uploaders may race here, and the one that loses costs
    /// someone a miss.
    pub(crate) fn add_offers(&self, backend: &dyn Backend, new: &[(Digest, NewOffers)]) -> Result<(), Fault> {
        let changed = Mutex::new(Vec::new());
        in_lanes(new, |(key, new)| {
            let (old, mut offers) = (self.entry(backend, key)?, new.offers.clone());
            offers.extend(old.iter().filter(|offer| !new.offers.contains(offer)).cloned());
            offers.truncate(most_offers(key));
            // Each reader asks for every pack of the catalog, so those that have expired must go.
            while *key == catalog::key()
                && let Some(oldest) = offers[new.offers.len()..].last()
                && has_expired(backend, oldest)?
            {
                offers.pop();
            }
            if offers != old || backend.is_entry_old(key)? {
                changed.lock().push(Entry { key: *key, value: encode(&offers), blobs: new.blobs.clone() });
            }
            Ok(())
        })?;
        backend.set_entries(&changed.into_inner())
    }
}

fn most_offers(key: &Digest) -> usize {
    if *key == catalog::key() { MOST_PACKS } else { OFFERS }
}

fn has_expired(backend: &dyn Backend, offer: &Offer) -> Result<bool, Fault> {
    let mut arrived = Mutex::new(Vec::new());
    backend.download(&[offer.root.1], &|name, _| {
        arrived.lock().push(*name);
        Ok(())
    })?;
    Ok(arrived.get_mut().is_empty())
}
