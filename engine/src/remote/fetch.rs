//! Takes results and graphs from the shared cache. They must hold here as any stored one must.

use kbh_store::remote::Offer;
use kbh_store::{Digest, KeyHasher};
use rayon::prelude::*;

use crate::action::{ActionResult, KEPT_RESULTS, Task};
use crate::build::Build;
use crate::codec::EDITION;
use crate::error::Result;
use crate::graph::Head;
use crate::record::Record;
use crate::secrets::Privacy;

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
pub(crate) fn offers(build: &Build<'_>, key: &Digest, known: &[Digest]) -> Vec<Offer> {
    let mut offers = build.session.store.offers(key);
    offers.retain(|offer| !known.contains(&offer.blob()));
    build.pass_on_warnings();
    offers
}

/// The first offered result that holds, filed here too.
pub(crate) fn result(build: &Build<'_>, task: Task<'_>, known: &[Digest]) -> Result<Option<ActionResult>> {
    let store = &build.session.store;
    for offer in offers(build, &task.digest, known) {
        let is_usable = |record: &Record| {
            record.privacy == Privacy::Open && !task.has_failed(record.status) && task.holds(build, record)
        };
        let Some(record) = store.inspect(&offer).and_then(|bytes| Record::decode(&bytes)).filter(is_usable)
        else {
            continue;
        };
        if store.adopt(&offer, KEPT_RESULTS).is_some() {
            build.file(&task.digest, &offer.blob(), KEPT_RESULTS)?;
            build.fetched.lock().insert(offer.blob());
            return Ok(Some(ActionResult::stored(record, offer.blob())));
        }
    }
    Ok(None)
}

/// Files the results that go with an offer, and fetches their records, with all else that `head`
/// will be asked for. Says whether the offer can be used.
pub(crate) fn adopt(build: &Build<'_>, offer: &Offer, head: Option<&Head>) -> bool {
    let store = &build.session.store;
    let Some(records) = store.adopt(offer, KEPT_RESULTS) else { return false };
    let named = head.into_iter().flat_map(|head| &head.actions).filter_map(|done| done.record);
    let records: Vec<_> = records.into_iter().chain(named).collect();
    let new: Vec<_> = records.par_iter().filter(|blob| !store.has(blob)).collect();
    build.fetched.lock().extend(new);
    if !build.session.servers.final_outputs {
        store.prefetch(records.iter().chain(head.and_then(|head| head.body.as_ref())));
    } else if head.is_none() {
        store.prefetch(&records);
    }
    true
}

/// Before make plans: most of what it will ask for is likely to be in the newest pass of its bulk_key,
/// which comes in a few requests.
pub(crate) fn prefetch_similar(build: &Build<'_>, bulk_key: &Digest) {
    let store = &build.session.store;
    if let Some(offer) = offers(build, bulk_key, &[]).first().filter(|offer| !store.has(&offer.blob()))
        && store.inspect(offer).is_some()
    {
        adopt(build, offer, None);
    }
}

/// A graph that came with `--outputs final` has its records here only once a build wants everything.
pub(crate) fn complete(build: &Build<'_>, head: &Head) {
    let store = &build.session.store;
    if !build.session.servers.final_outputs {
        store.prefetch(head.actions.iter().filter_map(|done| done.record.as_ref()).chain(&head.body));
    }
}
