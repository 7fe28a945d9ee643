//! Takes results and graphs from the shared cache. They must hold here as any stored one must.

use kbh_store::remote::Offer;
use kbh_store::{Digest, KeyHasher};
use rayon::prelude::*;

use crate::cache::result::ActionResult;
use crate::cache::{Cache, KEPT_RESULTS};
use crate::model::codec::EDITION;
use crate::model::error::Result;
use crate::model::graph::Head;
use crate::model::privacy::Privacy;
use crate::model::record::Record;
use crate::model::request::Task;
use crate::view::View;

/// The key under which the results of passes like this one are offered in bulk, whatever their
/// configuration and version.
pub(crate) fn bulk_key(arguments: &[bstr::BString]) -> Digest {
    let mut key = KeyHasher::new("family");
    for word in arguments.iter().filter(|word| !word.starts_with(b"LOCALVERSION=")) {
        key.bytes(word);
    }
    key.number(EDITION).finish()
}

/// Those that are not among the `known` candidates.
pub(crate) fn offers(cache: &Cache<'_>, key: &Digest, known: &[Digest]) -> Vec<Offer> {
    let mut offers = cache.store.offers(key);
    offers.retain(|offer| !known.contains(&offer.blob()));
    cache.report_warnings();
    offers
}

/// The first offered result that holds, filed here too.
pub(crate) fn result(
    cache: &Cache<'_>,
    view: &View<'_>,
    task: Task<'_>,
    known: &[Digest],
) -> Result<Option<ActionResult>> {
    let store = cache.store;
    for offer in offers(cache, &task.digest, known) {
        let is_usable = |record: &Record| {
            record.privacy == Privacy::Open && !task.has_failed(record.status) && view.confirms(task, record)
        };
        let Some(record) = store.inspect(&offer).and_then(|bytes| Record::decode(&bytes)).filter(is_usable)
        else {
            continue;
        };
        if store.adopt(&offer, KEPT_RESULTS).is_some() {
            cache.index(&task.digest, &offer.blob(), KEPT_RESULTS)?;
            cache.fetched.lock().insert(offer.blob());
            return Ok(Some(ActionResult::stored(record, offer.blob())));
        }
    }
    Ok(None)
}

/// Files the results that go with an offer, and fetches their records, with all else that `head`
/// will be asked for. Says whether the offer can be used.
pub(crate) fn adopt(cache: &Cache<'_>, offer: &Offer, head: Option<&Head>) -> bool {
    let store = cache.store;
    let Some(records) = store.adopt(offer, KEPT_RESULTS) else { return false };
    let named = head.into_iter().flat_map(|head| &head.actions).filter_map(|done| done.record);
    let records: Vec<_> = records.into_iter().chain(named).collect();
    let new: Vec<_> = records.par_iter().filter(|blob| !store.has(blob)).collect();
    cache.fetched.lock().extend(new);
    if !cache.servers.final_outputs {
        store.prefetch(records.iter().chain(head.and_then(|head| head.body.as_ref())));
    } else if head.is_none() {
        store.prefetch(&records);
    }
    true
}

/// Before make plans: most of what it will ask for is likely to be in the newest pass of its bulk_key,
/// which comes in a few requests.
pub(crate) fn prefetch_similar(cache: &Cache<'_>, bulk_key: &Digest) {
    let store = cache.store;
    if let Some(offer) = offers(cache, bulk_key, &[]).first().filter(|offer| !store.has(&offer.blob()))
        && store.inspect(offer).is_some()
    {
        adopt(cache, offer, None);
    }
}

/// A graph that came with `--outputs final` has its records here only once a build wants everything.
pub(crate) fn prefetch_records(cache: &Cache<'_>, head: &Head) {
    let store = cache.store;
    if !cache.servers.final_outputs {
        store.prefetch(head.actions.iter().filter_map(|done| done.record.as_ref()).chain(&head.body));
    }
}
