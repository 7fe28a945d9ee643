//! Chooses, among the stored graphs of a pass, the one that leaves the least to do.

use std::path::Path;

use bstr::BString;
use kbh_rules::make::Environment;
use kbh_store::remote::Offer;
use kbh_store::{Digest, KeyHasher};

use crate::cache::{Cache, fetch};
use crate::model::codec::{EDITION, GRAPH_LAYOUT, REVISION};
use crate::model::fact::{Entry, Observation, Tree};
use crate::model::graph::Head;
use crate::model::id_set::IdSet;
use crate::model::path::ViewPath;
use crate::model::plan_reason::PlanReason;
use crate::model::privacy::Privacy;
use crate::model::tables::InputId;
use crate::objtree::outdated::{ChangedInput, OutdatedGraphs};
use crate::view::View;

/// How many graphs the index keeps for one command line and configuration.
pub(super) const KEPT_GRAPHS: u32 = 16;
/// How many of them it keeps for one change in a series. They differ in what the series is based on.
pub(super) const KEPT_FOR_CHANGE: u32 = 4;

/// The best that the stored graphs offer.
pub(super) enum Selection {
    /// Every input of this graph holds, so its tree is the result. The digest is that of its blob.
    Current(Head, Digest),
    /// make would plan the same steps, but some must run again. The set has the inputs that no longer hold.
    Replayable(Head, IdSet<InputId>),
    Unusable(PlanReason),
}

/// A stored graph for which all of make's own inputs hold.
struct Candidate {
    head: Head,
    blob: Digest,
    stale: IdSet<InputId>,
    /// The shared cache's offer, if the graph comes from there.
    offer: Option<Offer>,
}

/// Returns the key under which the index lists the graphs of make, run with `arguments` on the tree `seed`. make
/// compares the times of files, so the `ages` of those in `seed` count too.
pub(super) fn graph_key(
    arguments: &[BString],
    environment: &Environment,
    seed: &Tree,
    ages: &[(ViewPath, usize)],
) -> Digest {
    let mut key = KeyHasher::new("graph");
    key.number(EDITION).number(REVISION.into()).number(GRAPH_LAYOUT);
    key.number(arguments.len() as u64).number(seed.len() as u64);
    for text in arguments.iter().chain(environment.iter().flat_map(|(name, value)| [name, value])) {
        key.bytes(text);
    }
    for (path, entry) in seed {
        match entry {
            Entry::File(file) if file.mode == 0o644 => key.bytes(path).digest(&file.digest),
            Entry::File(file) => key.bytes(b"mode").number(file.mode.into()).bytes(path).digest(&file.digest),
            Entry::Link(target) => key.bytes(b"link").bytes(path).bytes(target),
            Entry::Folder => key.bytes(b"folder").bytes(path),
        };
        if let Some(time) = entry.file().and_then(|file| file.time) {
            key.bytes(b"time").number(time as u64);
        }
        // The graphs of earlier releases may have made such a key anew.
        if entry.file().is_some_and(|file| file.privacy == Privacy::Secret) {
            key.bytes(b"kept");
        }
    }
    ages.iter().for_each(|&(_, age)| _ = key.number(age as u64));
    key.finish()
}

/// Returns the key under which the index lists those graphs under `key` that were for one `change` of a series.
pub(super) fn change_key(key: &Digest, change: &Digest) -> Digest {
    KeyHasher::new("change").digest(key).digest(change).finish()
}

/// Tries the graphs under `change_key`, then the other local ones under `key`, newest first, and then those of the shared
/// cache. `root` is the object tree.
pub(super) fn select(
    cache: &Cache<'_>,
    view: &View<'_>,
    root: &Path,
    key: &Digest,
    change_key: Option<&Digest>,
) -> Selection {
    let (store, mut outdated) = (cache.store(), OutdatedGraphs::read(root));
    let (of_change, of_pass) =
        (change_key.map_or(Vec::new(), |key| cache.candidates(key)), cache.candidates(key));
    let own = Vec::from_iter(
        of_change.iter().chain(of_pass.iter().filter(|blob| !of_change.contains(blob))).copied(),
    );
    let offers = std::iter::once_with(|| fetch::offers(cache, key, &own)).flatten();
    let graphs = own.iter().map(|&blob| (blob, None)).chain(offers.map(|offer| (offer.blob(), Some(offer))));
    let is_at_hand = |found: &Candidate| {
        let is_at_hand =
            found.offer.as_ref().is_none_or(|offer| fetch::adopt(cache, offer, Some(&found.head)));
        is_at_hand.then(|| cache.note_use(&found.blob)).is_some()
    };
    // The reason that is given is the newest graph's, which is most likely the one that the user has in mind.
    let (mut nearest, mut reason): (Option<Candidate>, _) = (None, None);
    for (blob, offer) in graphs {
        let known = outdated.find(&blob).filter(|known| !view.holds(&known.input));
        if known.is_some_and(|known| nearest.is_some() || known.is_of_make && reason.is_some()) {
            continue;
        }
        let head = match &offer {
            Some(offer) => store.inspect(offer).and_then(|bytes| Head::decode(&bytes)),
            None => Head::load(store, &blob),
        };
        let head = head
            .filter(|head| head.key == *key && (!head.has_failed || of_change.contains(&blob)))
            .ok_or(PlanReason::Lost);
        let note = |input: &Observation, is_of_make| {
            outdated.add(ChangedInput { graph: blob, input: input.clone(), is_of_make });
        };
        let refusal = match head.and_then(|head| examine(cache, view, head, blob, offer, note)) {
            Ok(found) if found.stale.len() == 0 && is_at_hand(&found) => {
                // This only keeps the index from forgetting the graph, so a failure does no harm.
                if of_pass.first() != Some(&blob) && !found.head.has_failed {
                    let _ = cache.index(key, &blob, KEPT_GRAPHS);
                }
                if let Some(key) = change_key.filter(|_| of_change.first() != Some(&blob)) {
                    let _ = cache.index(key, &blob, KEPT_FOR_CHANGE);
                }
                store.touch(&blob);
                return Selection::Current(found.head, blob);
            }
            Ok(found) if found.stale.len() == 0 => PlanReason::Lost,
            Ok(found) if found.head.body.is_none() => PlanReason::NotReplayable,
            Ok(found) => {
                if nearest.as_ref().is_none_or(|best| found.stale.len() < best.stale.len()) {
                    nearest = Some(found);
                }
                continue;
            }
            Err(refusal) => refusal,
        };
        tracing::debug!(graph = %blob, "not used: {refusal}");
        reason.get_or_insert(refusal);
    }
    match nearest {
        Some(found) if is_at_hand(&found) => Selection::Replayable(found.head, found.stale),
        Some(_) => Selection::Unusable(PlanReason::Lost),
        None => Selection::Unusable(reason.unwrap_or(PlanReason::NoGraph)),
    }
}

/// Checks a graph's inputs. The error says why the graph is of no use. If some input has changed, `note` is given one,
/// and whether it is make's own.
fn examine(
    cache: &Cache<'_>,
    view: &View<'_>,
    head: Head,
    blob: Digest,
    offer: Option<Offer>,
    note: impl FnOnce(&Observation, bool),
) -> std::result::Result<Candidate, PlanReason> {
    if !cache.accepts(head.privacy) || offer.is_some() && head.privacy != Privacy::Open {
        return Err(PlanReason::Private);
    }
    let (of_make, of_steps) = head.inputs.split_at(head.plan_inputs);
    if let Some(changed) = view.first_broken(of_make) {
        note(changed, true);
        return Err(PlanReason::MakeInputChanged(changed.0.clone()));
    }
    let stale: IdSet<InputId> =
        view.broken(of_steps).map(|position| (of_make.len() + position).into()).collect();
    if let Some(changed) = stale.iter().next() {
        note(&head.inputs[usize::from(changed)], false);
    }
    Ok(Candidate { head, blob, stale, offer })
}
