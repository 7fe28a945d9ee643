//! The order in which blobs are kept: by how long ago they were used, and by the time that each of their bytes saves.
//!
//! A linked kernel is a thousand times the size of an object, and takes about as long to make. By age alone, a day of
//! edits would push out the compiles of every other variant.

use std::time::{Duration, SystemTime};

use rustc_hash::FxHashMap;

use crate::Digest;
use crate::local::blobs::Blob;

/// A result that takes more space than this for each millisecond that it saves ages faster, in proportion. Compiles stay
/// below it, also with debug information.
const USUAL_BYTES_PER_MILLISECOND: f64 = 128.0;
/// Every blob is taken to save this much more than its command took, since shorter times mostly tell how busy the machine was.
const LEAST_MILLISECONDS: f64 = 1000.0;

/// What the store must know of an indexed record or graph, which it cannot read by itself.
#[derive(Default)]
#[non_exhaustive]
pub struct Worth {
    /// The blobs without which it is of no use.
    pub needs: Vec<Digest>,
    /// Other blobs that count as used when it is.
    pub helpers: Vec<Digest>,
    /// For a record, how long its command ran.
    pub milliseconds: Option<u32>,
}

impl Worth {
    pub(crate) fn referents(&self) -> impl Iterator<Item = &Digest> {
        self.needs.iter().chain(&self.helpers)
    }
}

/// Returns for each of `blobs` the time of its last use, moved into the past if it is bulky. A graph gets the earliest
/// time among those of its needs, so it goes with its bulkiest file and does not keep that.
pub(crate) fn weighted_times(
    blobs: &[Blob],
    worths: &FxHashMap<Digest, Worth>,
) -> FxHashMap<Digest, SystemTime> {
    let (now, used, factors) = (SystemTime::now(), last_uses(blobs, worths), ageing_factors(blobs, worths));
    let weighted = |blob: &Blob| {
        let age = now.duration_since(used[&blob.digest]).unwrap_or_default();
        let guessed = ageing_factor(blob.bytes as f64, 0);
        let age =
            Duration::try_from_secs_f64(age.as_secs_f64() * factors.get(&blob.digest).unwrap_or(&guessed));
        (blob.digest, age.ok().and_then(|age| now.checked_sub(age)).unwrap_or(SystemTime::UNIX_EPOCH))
    };
    let own: FxHashMap<_, _> = blobs.iter().map(weighted).collect();
    let with_needs = |(digest, time): (&Digest, &SystemTime)| {
        let needs = worths.get(digest).into_iter().flat_map(|worth| &worth.needs);
        (*digest, *needs.filter_map(|need| own.get(need)).fold(time, Ord::min))
    };
    own.iter().map(with_needs).collect()
}

/// A blob counts as used when one that refers to it is.
fn last_uses(blobs: &[Blob], worths: &FxHashMap<Digest, Worth>) -> FxHashMap<Digest, SystemTime> {
    let mut used: FxHashMap<_, _> = blobs.iter().map(|blob| (blob.digest, blob.used)).collect();
    // Graphs refer to records, and those to files.
    for is_record in [false, true] {
        for (digest, worth) in worths.iter().filter(|(_, worth)| worth.milliseconds.is_some() == is_record) {
            let Some(&time) = used.get(digest) else { continue };
            for referent in worth.referents() {
                used.entry(*referent).and_modify(|own| *own = time.max(*own));
            }
        }
    }
    used
}

/// Says for each record, and for each of its outputs, how many times as fast as usual it ages.
fn ageing_factors(blobs: &[Blob], worths: &FxHashMap<Digest, Worth>) -> FxHashMap<Digest, f64> {
    let records =
        || worths.iter().filter_map(|(digest, worth)| Some((digest, &worth.needs, worth.milliseconds?)));
    let mut sharers = FxHashMap::<&Digest, u32>::default();
    records().flat_map(|(_, needs, _)| needs).for_each(|need| *sharers.entry(need).or_default() += 1);
    let share = |blob: &Blob| blob.bytes as f64 / f64::from(sharers.get(&blob.digest).copied().unwrap_or(1));
    let shares: FxHashMap<_, _> = blobs.iter().map(|blob| (&blob.digest, share(blob))).collect();
    let mut factors = FxHashMap::<Digest, f64>::default();
    for (record, needs, milliseconds) in records() {
        let parts = || needs.iter().chain([record]);
        let bytes = parts().filter_map(|part| shares.get(part)).sum();
        let factor = ageing_factor(bytes, milliseconds);
        for part in parts() {
            factors.entry(*part).and_modify(|least| *least = factor.min(*least)).or_insert(factor);
        }
    }
    factors
}

fn ageing_factor(bytes: f64, milliseconds: u32) -> f64 {
    (bytes / (f64::from(milliseconds) + LEAST_MILLISECONDS) / USUAL_BYTES_PER_MILLISECOND).max(1.0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_link_of_this_morning_goes_before_a_compile_of_last_week_and_takes_its_graph_along() {
        let names = ["compile", "object", "link", "vmlinux", "graph", "header", "older compile"];
        let [compile, object, link, vmlinux, graph, header, older] =
            names.map(|name| Digest::of(name.as_bytes()));
        let blob = |digest, bytes, hours: u64| Blob {
            digest,
            bytes,
            used: SystemTime::now() - Duration::from_secs(hours * 3600),
        };
        let blobs = [
            blob(compile, 8192, 7 * 24),
            blob(object, 40_960, 7 * 24),
            blob(link, 8192, 6),
            blob(vmlinux, 30 << 20, 6),
            blob(graph, 200_000, 6),
            blob(header, 4096, 1000),
            blob(older, 8192, 1000),
        ];
        let worths = FxHashMap::from_iter([
            (compile, Worth { needs: vec![object], milliseconds: Some(1000), ..Worth::default() }),
            (older, Worth { milliseconds: Some(1000), ..Worth::default() }),
            (link, Worth { needs: vec![vmlinux], milliseconds: Some(2000), ..Worth::default() }),
            (graph, Worth { needs: vec![older, link, vmlinux], helpers: vec![header], milliseconds: None }),
        ]);
        let times = weighted_times(&blobs, &worths);
        assert!([link, vmlinux, graph].iter().all(|bulky| times[bulky] < times[&compile]));
        assert!([older, header].iter().all(|used| times[used] > times[&object]));
    }
}
