//! The offers in a shared cache, and which of them to trust.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use parking_lot::Mutex;

use super::offer::{OFFERS, Offer, encode};
use super::{Backend, Entry, Fault, Name, PublicKey, SecretKey, Server, in_lanes};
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
}

/// The offers to add under one key, and the blobs that they need.
#[derive(Default)]
pub(crate) struct NewOffers {
    pub(crate) offers: Vec<Offer>,
    pub(crate) blobs: Vec<Name>,
}

impl Cache {
    /// An entry that does not decode is an empty one, and the next upload replaces it.
    pub(crate) fn entry(&self, backend: &dyn Backend, key: &Digest) -> Result<Vec<Offer>, Fault> {
        let bytes = self.server.timed(|| backend.entry(key))?.unwrap_or_default();
        let mut offers: Vec<Offer> = serde_cbor_2::from_slice(&bytes).unwrap_or_default();
        offers.truncate(OFFERS);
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
            offers.truncate(OFFERS);
            if offers != old {
                changed.lock().push(Entry { key: *key, value: encode(&offers), blobs: new.blobs.clone() });
            }
            Ok(())
        })?;
        backend.set_entries(&changed.into_inner())
    }
}
