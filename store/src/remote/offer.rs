//! What a shared cache holds beside blobs.
//!
//! Under a key it has an *entry*: a list of signed offers, as the index has candidates. An offer names
//! one blob, and a *manifest* that says what the server calls every blob that goes with it.

use rustc_hash::FxHashSet;
use serde::{Deserialize, Serialize};

use super::{Alias, Name};
use crate::{Digest, KeyHasher};

/// How many offers an entry keeps.
pub(crate) const OFFERS: usize = 8;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Offer {
    pub(crate) root: Alias,
    pub(crate) manifest: Alias,
    #[serde(with = "serde_bytes")]
    pub(crate) signature: Vec<u8>,
}

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Manifest {
    pub(crate) parts: Vec<Alias>,
    /// The parts that are results themselves, each as a pair of its key and its blob.
    pub(crate) filed: Vec<(Digest, Digest)>,
    /// The same for a [pack](super::catalog), whose results are adopted one by one.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) packed: Vec<(Digest, Digest)>,
}

impl Offer {
    pub fn blob(&self) -> Digest {
        self.root.0
    }

    /// Returns what is signed. That includes the key, so that an offer cannot be moved under another key.
    pub(crate) fn message(&self, key: &Digest) -> Digest {
        KeyHasher::new("offer").digest(key).digest(&self.root.0).digest(&self.manifest.0).finish()
    }
}

impl Manifest {
    /// Divides the parts into the records and the files, since some readers want only the former.
    pub(crate) fn groups(&self) -> [Vec<Name>; 2] {
        let records = FxHashSet::from_iter(self.filed.iter().chain(&self.packed).map(|&(_, blob)| blob));
        let (records, files) = self.parts.iter().partition(|part| records.contains(&part.0));
        [records, files].map(|group: Vec<&Alias>| group.iter().map(|part| part.1).collect())
    }
}

pub(crate) fn encode(value: &impl Serialize) -> Vec<u8> {
    serde_cbor_2::to_vec(value).expect("it is plain data")
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::mutate::mutants;
    use crate::remote::{PublicKey, SecretKey};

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
