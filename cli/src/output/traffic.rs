//! Puts the traffic with the servers into words.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use indicatif::BinaryBytes;
use kbh_engine::remote::Traffic;

pub(crate) fn is_any(traffic: &Traffic) -> bool {
    [&traffic.round_trips, &traffic.downloaded_bytes, &traffic.uploaded_bytes]
        .iter()
        .any(|count| count.load(Relaxed) > 0)
}

pub(crate) fn describe(traffic: &Traffic) -> String {
    let bytes = |count: &AtomicU64| BinaryBytes(count.load(Relaxed));
    let untrusted = Some(traffic.untrusted.load(Relaxed)).filter(|&count| count > 0);
    format!(
        "{} down, {} up, {} round trips{}",
        bytes(&traffic.downloaded_bytes),
        bytes(&traffic.uploaded_bytes),
        traffic.round_trips.load(Relaxed),
        untrusted.map(|count| format!(", {count} untrusted results refused")).unwrap_or_default()
    )
}
