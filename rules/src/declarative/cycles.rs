//! Finds what needs itself, which make would only warn of before it built something else.

use std::collections::{BTreeMap, BTreeSet};

use bstr::{BString, ByteSlice};

use super::Place;

/// From each name to those that it needs, with the command that says so.
#[derive(Default)]
pub(super) struct Edges(BTreeMap<BString, Vec<(BString, Place)>>);

impl Edges {
    pub(super) fn add(&mut self, from: &[u8], to: &[u8], place: Place) {
        self.0.entry(from.into()).or_default().push((to.into(), place));
        // An object needs its source, which may be generated.
        if let Some(stem) = to.strip_suffix(b".o").or(to.strip_suffix(b".s")) {
            self.0
                .entry(to.into())
                .or_default()
                .extend([b".c", b".S"].map(|suffix| ([stem, suffix].concat().into(), place)));
        }
    }

    /// The names on a cycle, and the command that closes it.
    pub(super) fn cycle(&self) -> Option<(String, Place)> {
        let mut cleared = BTreeSet::new();
        for start in self.0.keys() {
            let mut trail = vec![(start, 0)];
            while let Some((name, next)) = trail.last_mut() {
                let Some((needed, place)) =
                    self.0.get(*name).and_then(|edges| edges.get(*next)).filter(|_| !cleared.contains(name))
                else {
                    cleared.insert(*name);
                    trail.pop();
                    continue;
                };
                *next += 1;
                if let Some(at) = trail.iter().position(|(name, _)| *name == needed) {
                    let names = trail[at..].iter().map(|(name, _)| *name).chain([needed]);
                    return Some((bstr::join(" -> ", names).to_str_lossy().into_owned(), *place));
                }
                trail.push((needed, 0));
            }
        }
        None
    }
}
