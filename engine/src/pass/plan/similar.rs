//! Finds the stored graph that is likely to share the most sub-makes with a pass that must be planned.

use std::cell::LazyCell;

use bstr::BString;
use kbh_rules::goals;
use kbh_store::Digest;

use crate::cache::Cache;
use crate::model::graph::Head;
use crate::objtree::ledger::Builds;
use crate::settings::spec::BuildSpec;

/// `arguments` are the targets and variables of the pass, and the two digests are its keys.
pub(crate) fn find(
    cache: &Cache<'_>,
    spec: &BuildSpec,
    arguments: &[BString],
    key: &Digest,
    bulk_key: Digest,
) -> Option<Head> {
    let (builds, load) =
        (LazyCell::new(|| Builds::find(spec.root())), |blob: Digest| Some((with_body(cache, &blob)?, blob)));
    let with_same_arguments = || {
        let all = std::iter::once_with(|| [&builds.last, &builds.before, &builds.kernel]).flatten().flatten();
        let graphs = all.flat_map(|build| {
            // A kernel's head is not worth loading only to learn that it was for other targets.
            let may_fit = arguments.is_empty() || build.saved_invocation.targets == spec.targets;
            build.graph.iter().filter(move |_| may_fit).chain(&build.earlier_graphs).copied()
        });
        let newest = cache.candidates(key).into_iter().take(1);
        newest.chain(graphs).filter_map(load).find(|(head, _)| head.bulk_key == Some(bulk_key))
    };
    // Kbuild exports other variables for single targets than for the kernel, so those share more with each other.
    let of_single_target = || {
        let recent = are_single(arguments).then(|| [&builds.last, &builds.before])?.into_iter().flatten();
        recent
            .filter(|build| are_single(&build.saved_invocation.targets))
            .find_map(|build| load(build.graph?))
    };
    // Other passes, such as a question or a module's, are too small to be worth the loading of a kernel's plan.
    let of_kernel =
        || arguments.iter().all(is_part_of_kernel).then(|| load(builds.kernel.as_ref()?.graph?))?;
    let (head, blob) = with_same_arguments().or_else(of_single_target).or_else(of_kernel)?;
    cache.note_use(&blob);
    Some(head)
}

fn are_single(targets: &[BString]) -> bool {
    !targets.is_empty() && targets.iter().all(|target| goals::is_single(target))
}

fn is_part_of_kernel(argument: &BString) -> bool {
    !argument.contains(&b'=')
        && goals::purpose(argument) == goals::Purpose::Build
        && !goals::works_on_kernel(argument)
}

/// Loads the head in `blob`, if this store has its body too and still lists it. `kbh verify` takes a graph that has a
/// wrong result out of the index, though a ledger may go on naming it.
fn with_body(cache: &Cache<'_>, blob: &Digest) -> Option<Head> {
    let store = cache.store();
    let head = store.has(blob).then(|| Head::load(store, blob))??;
    let has_body = head.body.is_some() && head.body_blobs().all(|part| store.has(part));
    (has_body && cache.candidates(&head.key).contains(blob)).then_some(head)
}
