//! Finds results in the [packs](crate::remote::catalog) of the shared cache behind a store.

use std::sync::Arc;
use std::time::{Duration, Instant};

use rustc_hash::{FxHashMap, FxHashSet};

use crate::remote::catalog::{self, Pack, RecordPrefix};
use crate::remote::offer::{OFFERS, Offer};
use crate::remote::{Alias, Backend, Fault};
use crate::{Digest, Store};

/// A process that lives longer than this, such as `kbh watch`, reads the catalog again.
const CATALOG_LIFE: Duration = Duration::from_secs(300);

impl Store {
    /// Says whether the shared cache is of a kind that takes many results at once far better than a few at a time.
    pub fn prefers_packs(&self) -> bool {
        self.cache.as_ref().is_some_and(|cache| cache.server.backend().lacks_batches())
    }

    /// Lists the trusted offers for `key` that were uploaded in packs, newest first. [`Self::offers`] has the others.
    pub fn packed_offers(&self, key: &Digest) -> impl Iterator<Item = Offer> {
        let packs = self.packs();
        let positions = 0..packs.len();
        let offers_of = move |position: usize| {
            let pack = Some(&packs[position]).filter(|pack| pack.may_have(key))?;
            let records = pack.records.get_or_init(|| self.open_pack(&pack.offer).unwrap_or_default());
            // The pack's own signature covers its manifest, and so each key with its record.
            let offer = |&root| Offer { root, manifest: pack.offer.manifest, signature: Vec::new() };
            Some(Vec::from_iter(records.get(key)?.iter().map(offer)))
        };
        positions.filter_map(offers_of).flatten().take(OFFERS)
    }

    fn packs(&self) -> Arc<[Pack]> {
        let Some(cache) = self.cache().filter(|_| self.prefers_packs()) else { return Arc::default() };
        let mut known = cache.packs.lock();
        if let Some((_, packs)) = known.as_ref().filter(|(since, _)| since.elapsed() < CATALOG_LIFE) {
            return packs.clone();
        }
        let offers = self.offers(&catalog::key());
        self.fetch(offers.iter().map(|offer| offer.root));
        let read = |offer: Offer| self.get(&offer.root.0).map(|contents| Pack::new(offer, &contents));
        let packs = Arc::<[Pack]>::from_iter(offers.into_iter().filter_map(read));
        *known = cache.server.is_up().then(|| (Instant::now(), packs.clone()));
        packs
    }

    /// Notes here which blobs a pack has, and returns its records by their keys.
    fn open_pack(&self, offer: &Offer) -> Option<FxHashMap<Digest, Vec<Alias>>> {
        self.fetch([offer.manifest]);
        let manifest = self.manifest(&offer.manifest.0)?;
        self.keep_origins(
            manifest.packed.iter().map(|&(_, record)| record).filter(|record| self.has(record)),
        )
        .ok()?;
        self.index.learn(&manifest.parts, false).ok()?;
        let parts = FxHashMap::from_iter(manifest.parts.iter().map(|part| (part.0, *part)));
        let mut records = FxHashMap::<_, Vec<_>>::default();
        for (key, record) in &manifest.packed {
            records.entry(*key).or_default().extend(parts.get(record));
        }
        Some(records)
    }

    /// Returns those of `records` that are in a pack which will not expire soon.
    pub(super) fn freshly_packed(
        &self,
        backend: &dyn Backend,
        records: &[Digest],
    ) -> Result<FxHashSet<Digest>, Fault> {
        let mut left: FxHashMap<RecordPrefix, _> =
            records.iter().map(|record| (catalog::prefix_of(record), *record)).collect();
        let mut packed = FxHashSet::default();
        for pack in self.packs().iter() {
            if pack.record_prefixes().any(|prefix| left.contains_key(prefix))
                && backend.missing(&[pack.offer.root.1])?.is_empty()
            {
                packed.extend(pack.record_prefixes().filter_map(|prefix| left.remove(prefix)));
            }
        }
        Ok(packed)
    }
}
