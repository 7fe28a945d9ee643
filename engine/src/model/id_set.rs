//! A set of ids, held as those words of a bitmap that are not zero.
//!
//! Headers that are included together are numbered together, so the thousand inputs of a compile take a few dozen
//! words. It is stored as bytes: for each word, its little-endian position of four bytes and its eight bytes of bits.

use std::marker::PhantomData;

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

const BITS: usize = u64::BITS as usize;

/// An id that converts to and from a position in a table.
pub(crate) trait Id: Copy + Ord + From<usize> + Into<usize> {}

impl<I: Copy + Ord + From<usize> + Into<usize>> Id for I {}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct IdSet<I> {
    /// Each word comes with its position in the bitmap, and they are sorted by that.
    words: Vec<(u32, u64)>,
    ids: PhantomData<I>,
}

impl<I: Id> IdSet<I> {
    fn of_words(words: impl Iterator<Item = (u32, u64)>) -> Self {
        Self { words: words.filter(|&(_, bits)| bits != 0).collect(), ids: PhantomData }
    }

    pub(crate) fn union<'a>(sets: impl IntoIterator<Item = &'a Self>) -> Self
    where
        I: 'a,
    {
        let mut bitmap = Vec::new();
        for &(position, bits) in sets.into_iter().flat_map(|set| &set.words) {
            bitmap.resize(bitmap.len().max(position as usize + 1), 0);
            bitmap[position as usize] |= bits;
        }
        Self::of_words((0..).zip(bitmap))
    }

    fn word(&self, position: u32) -> u64 {
        self.words.binary_search_by_key(&position, |&(at, _)| at).map_or(0, |index| self.words[index].1)
    }

    pub(crate) fn contains(&self, id: I) -> bool {
        self.word((id.into() / BITS) as u32) >> (id.into() % BITS) & 1 != 0
    }

    pub(crate) fn intersects(&self, other: &Self) -> bool {
        let (few, many) = if self.words.len() < other.words.len() { (self, other) } else { (other, self) };
        few.words.iter().any(|&(position, bits)| many.word(position) & bits != 0)
    }

    pub(crate) fn intersection(&self, other: &Self) -> Self {
        Self::of_words(self.words.iter().map(|&(position, bits)| (position, bits & other.word(position))))
    }

    pub(crate) fn without(&self, other: &Self) -> Self {
        Self::of_words(self.words.iter().map(|&(position, bits)| (position, bits & !other.word(position))))
    }

    pub(crate) fn len(&self) -> usize {
        self.words.iter().map(|(_, bits)| bits.count_ones() as usize).sum()
    }

    /// Says whether every id is less than `count`.
    pub(crate) fn is_below(&self, count: usize) -> bool {
        self.words
            .last()
            .is_none_or(|&(position, bits)| position as usize * BITS + (bits.ilog2() as usize) < count)
    }

    /// Yields the ids in ascending order.
    pub(crate) fn iter(&self) -> impl Iterator<Item = I> {
        self.words.iter().flat_map(|&(position, bits)| {
            let rests =
                std::iter::successors(Some(bits), |rest| Some(rest & (rest - 1)).filter(|&rest| rest != 0));
            rests.map(move |rest| I::from(position as usize * BITS + rest.trailing_zeros() as usize))
        })
    }
}

impl<I> Default for IdSet<I> {
    fn default() -> Self {
        Self { words: Vec::new(), ids: PhantomData }
    }
}

impl<I: Id> FromIterator<I> for IdSet<I> {
    fn from_iter<T: IntoIterator<Item = I>>(ids: T) -> Self {
        let mut ids = Vec::<usize>::from_iter(ids.into_iter().map(I::into));
        ids.sort_unstable();
        let word =
            |ids: &[usize]| ((ids[0] / BITS) as u32, ids.iter().fold(0, |bits, id| bits | 1 << (id % BITS)));
        Self::of_words(ids.chunk_by(|a, b| a / BITS == b / BITS).map(word))
    }
}

impl<I> Serialize for IdSet<I> {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        let mut bytes = Vec::with_capacity(self.words.len() * 12);
        for (position, bits) in &self.words {
            bytes.extend(position.to_le_bytes());
            bytes.extend(bits.to_le_bytes());
        }
        to.serialize_bytes(&bytes)
    }
}

impl<'de, I: Id> Deserialize<'de> for IdSet<I> {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        let bytes: &[u8] = serde_bytes::deserialize(from)?;
        let (words, rest) = bytes.as_chunks::<12>();
        let word = |&[a, b, c, d, bits @ ..]: &[u8; 12]| {
            (u32::from_le_bytes([a, b, c, d]), u64::from_le_bytes(bits))
        };
        let set = IdSet::of_words(words.iter().map(word));
        match rest.is_empty() && set.words.is_sorted_by(|a, b| a.0 < b.0) {
            true => Ok(set),
            false => Err(de::Error::custom("the words of a set are cut short or out of order")),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;
    use crate::model::codec::{pack, unpack};

    #[test]
    fn it_behaves_like_any_other_set() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..200 {
            let [a, b] = [(); 2].map(|()| BTreeSet::from_iter((0..rng.u8(0..40)).map(|_| rng.usize(0..300))));
            let [x, y] = [&a, &b].map(|set| IdSet::<usize>::from_iter(set.iter().rev().copied()));
            assert!(IdSet::union([&x, &y]).iter().eq(&a | &b));
            assert!(x.intersection(&y).iter().eq(&a & &b) && x.without(&y).iter().eq(&a - &b));
            assert_eq!((x.intersects(&y), x.len()), (!a.is_disjoint(&b), a.len()));
            for id in 0..320 {
                assert_eq!(
                    (x.contains(id), x.is_below(id)),
                    (a.contains(&id), a.iter().all(|&own| own < id))
                );
            }
            assert_eq!(unpack(&pack(&x)), Some(x));
        }
    }
}
