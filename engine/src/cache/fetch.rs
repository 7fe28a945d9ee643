//! Takes results and graphs from the shared cache. Their observations are checked here like those of any
//! stored one.

use bstr::ByteSlice;
use kbh_store::remote::Offer;
use kbh_store::{Digest, KeyHasher};
use rayon::prelude::*;

use crate::cache::result::ActionResult;
use crate::cache::{Cache, KEPT_RESULTS, is_valid};
use crate::model::codec::EDITION;
use crate::model::error::Result;
use crate::model::fact::{Fact, Observation};
use crate::model::graph::Head;
use crate::model::path::ViewPath;
use crate::model::privacy::Privacy;
use crate::model::record::Record;
use crate::model::request::Task;
use crate::view::View;

/// Returns the key under which the shared cache offers all the records of a pass in one go. Passes that
/// differ only in their configuration or their version have the same one.
pub(crate) fn bulk_key(arguments: &[bstr::BString]) -> Digest {
    let mut key = KeyHasher::new("family");
    for word in arguments.iter().filter(|word| !word.starts_with(b"LOCALVERSION=")) {
        key.bytes(word);
    }
    key.number(EDITION).finish()
}

/// Lists the shared cache's offers for `key`, without those that are among the `known` local candidates.
pub(crate) fn offers(cache: &Cache<'_>, key: &Digest, known: &[Digest]) -> Vec<Offer> {
    let mut offers = cache.store.offers(key);
    offers.retain(|offer| !known.contains(&offer.blob()));
    cache.report_warnings();
    offers
}

/// Finds the first offered result of `task` whose observations hold, and adds it to the local index.
pub(crate) fn result(
    cache: &Cache<'_>,
    view: &View<'_>,
    task: Task<'_>,
    known: &[Digest],
) -> Result<Option<ActionResult>> {
    let store = cache.store;
    let mut other_tool = None;
    let packed = std::iter::once_with(|| store.packed_offers(&task.digest)).flatten();
    for offer in offers(cache, &task.digest, known)
        .into_iter()
        .chain(packed.filter(|offer| !known.contains(&offer.blob())))
    {
        let is_offerable =
            |record: &Record| record.privacy == Privacy::Open && !task.has_failed(record.status);
        let Some(record) =
            store.inspect(&offer).and_then(|bytes| Record::decode(&bytes)).filter(is_offerable)
        else {
            continue;
        };
        if !is_valid(view, task, &record) {
            other_tool = other_tool.or_else(|| differing_tool(view, &record.observations));
            continue;
        }
        if store.adopt(&offer, KEPT_RESULTS).is_some() {
            cache.index(&task.digest, &offer.blob(), KEPT_RESULTS)?;
            cache.fetched.lock().insert(offer.blob());
            return Ok(Some(ActionResult::stored(record, offer.blob())));
        }
    }
    if cache.may_note_other_toolchain() {
        // Most records come in bulk, before they are asked for.
        let fetched =
            known.iter().filter(|blob| cache.has_fetched(blob)).filter_map(|blob| Record::load(store, blob));
        let mut tools = other_tool
            .into_iter()
            .chain(fetched.filter_map(|record| differing_tool(view, &record.observations)));
        tools.next().inspect(|path| cache.note_other_toolchain(path));
    }
    Ok(None)
}

/// If `observations` fail here because of the toolchain alone, returns the file that tells most of that: a program before a
/// library, and a library before anything else.
fn differing_tool(view: &View<'_>, observations: &[Observation]) -> Option<ViewPath> {
    let broken = Vec::from_iter(observations.iter().filter(|seen| !view.holds(seen)));
    if !broken.iter().all(|seen| view.snapshot().is_of_toolchain(&seen.0)) {
        return None;
    }
    let rank = |Observation(path, fact): &&Observation| {
        (!matches!(fact, Fact::Content(..)), !path.contains_str("bin/"))
    };
    Some(broken.into_iter().min_by_key(rank)?.0.clone())
}

/// Adds the results that come with an offer to the local index, and fetches their records. With `head`, it
/// also fetches the rest of that graph. Returns whether the offer can be used.
pub(crate) fn adopt(cache: &Cache<'_>, offer: &Offer, head: Option<&Head>) -> bool {
    let store = cache.store;
    let Some(records) = store.adopt(offer, KEPT_RESULTS) else { return false };
    let named = head.into_iter().flat_map(|head| &head.actions).filter_map(|action| action.record);
    let records: Vec<_> = records.into_iter().chain(named).collect();
    let new: Vec<_> = records.par_iter().filter(|blob| !store.has(blob)).collect();
    cache.fetched.lock().extend(new);
    if !cache.servers.final_outputs {
        store.prefetch(records.iter().chain(head.into_iter().flat_map(Head::body_blobs)));
    } else if head.is_none() {
        store.prefetch(&records);
    }
    true
}

/// Fetches the records of the newest pass that has this bulk key, before make plans. Most of what make
/// will ask for is likely to be among them, and they come in a few requests.
pub(crate) fn prefetch_similar(cache: &Cache<'_>, bulk_key: &Digest) {
    let store = cache.store;
    if let Some(offer) = offers(cache, bulk_key, &[]).first().filter(|offer| !store.has(&offer.blob()))
        && store.inspect(offer).is_some()
    {
        adopt(cache, offer, None);
    }
}

/// Fetches the records and the body of a graph, unless this build has `--outputs final`. A graph that
/// first came with that option lacks them.
pub(crate) fn prefetch_records(cache: &Cache<'_>, head: &Head) {
    let store = cache.store;
    if !cache.servers.final_outputs {
        store.prefetch(
            head.actions.iter().filter_map(|action| action.record.as_ref()).chain(head.body_blobs()),
        );
    }
}
