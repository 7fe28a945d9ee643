//! Joins small blobs into bundles, for a cache that has no batches.
//!
//! Which blobs share a bundle follows from the list of an offer's blobs alone, so a reader needs no index. A bundle ends
//! at a blob with a certain digest, and so an offer that differs in a few blobs keeps most of the bundles.

use super::{Fault, Name, Read};

/// A blob of this size is worth a request of its own.
const LARGE_BLOB: u64 = 256 << 10;
/// A bundle has this many blobs on average.
const USUAL_COUNT: u8 = 128;
const LARGEST_BUNDLE: u64 = 8 << 20;
/// Fewer blobs than this are not bundled, so the result of one action seldom is.
pub(crate) const FEWEST: usize = 16;

/// One zstd frame of the content of its members, in their order.
pub(super) struct Bundle {
    /// The digest of the members' digests, with the sum of their sizes.
    pub(super) name: Name,
    pub(super) members: Vec<Name>,
}

/// Divides the small ones among `names` into bundles. A few may be left over.
pub(super) fn divide(names: &[Name]) -> Vec<Bundle> {
    let mut small = Vec::from_iter(names.iter().copied().filter(|name| (1..LARGE_BLOB).contains(&name.size)));
    small.sort_unstable();
    small.dedup();
    let (mut count, mut size) = (0, 0);
    let is_last = |name: &Name| {
        (count, size) = (count + 1, size + name.size);
        let is_last =
            count >= FEWEST && name.sha256[31].is_multiple_of(USUAL_COUNT) || size >= LARGEST_BUNDLE;
        if is_last {
            (count, size) = (0, 0);
        }
        is_last
    };
    small.split_inclusive(is_last).filter(|members| members.len() >= FEWEST).map(Bundle::new).collect()
}

impl Bundle {
    fn new(members: &[Name]) -> Self {
        let sha256 = Name::of(&Vec::from_iter(members.iter().flat_map(|member| member.sha256))).sha256;
        Self {
            name: Name { sha256, size: members.iter().map(|member| member.size).sum() },
            members: members.into(),
        }
    }

    /// Returns `None` if `read` lacks a member.
    pub(super) fn pack(&self, read: Read<'_>) -> Result<Option<Vec<u8>>, Fault> {
        let contents: Option<Vec<_>> = self.members.iter().map(read).collect();
        Ok(contents.map(|contents| crate::compress(&contents.concat())).transpose()?)
    }

    /// Returns each member with its content, which is checked.
    pub(super) fn unpack(&self, frame: &[u8]) -> Result<Vec<(Name, Vec<u8>)>, Fault> {
        let whole = crate::expand(frame, self.name.size).unwrap_or_default();
        let mut rest = &whole[..];
        let next = |member: &Name| {
            let content = rest.split_off(..member.size as usize).unwrap_or_default();
            Ok((*member, member.unpack(content.into(), false)?))
        };
        self.members.iter().map(next).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::mutate::mutants;

    fn content(number: usize) -> Vec<u8> {
        number.to_string().into_bytes()
    }

    #[test]
    fn one_changed_blob_changes_few_bundles_whatever_the_order() {
        let names =
            |range: std::ops::Range<usize>| Vec::from_iter(range.map(|number| Name::of(&content(number))));
        let (old, mut changed) = (divide(&names(0..5000)), names(1..5001));
        changed.reverse();
        let new = divide(&changed);
        assert!((20..60).contains(&old.len()));
        let count = new.iter().filter(|bundle| old.iter().all(|known| known.name != bundle.name)).count();
        assert!((1..=4).contains(&count), "{count}");
    }

    #[test]
    fn a_damaged_bundle_gives_no_wrong_blob() {
        let contents =
            Vec::from_iter((0..FEWEST).map(|number| (Name::of(&content(number)), content(number))));
        let bundle = Bundle::new(&Vec::from_iter(contents.iter().map(|(name, _)| *name)));
        let read = |name: &Name| contents.iter().find(|(own, _)| own == name).map(|(_, bytes)| bytes.clone());
        let frame = bundle.pack(&read).unwrap().unwrap();
        assert_eq!(bundle.unpack(&frame).unwrap(), contents);
        assert!(
            mutants(&[frame], 2000).filter_map(|frame| bundle.unpack(&frame).ok()).all(|all| all == contents)
        );
    }
}
