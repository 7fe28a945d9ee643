//! Digests of content, and the encoding that keys are hashed from.

use std::fmt;
use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::FileExt;

use blake3::hazmat::{self, ChainingValue, HasherExt, Mode};
use serde::{Deserialize, Serialize};

/// A core reads and hashes at most this much of a file at once, which fits its cache.
const PIECE: u64 = 256 << 10;

/// A BLAKE3 hash.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Digest(#[serde(with = "serde_bytes")] [u8; 32]);

impl Digest {
    pub fn of(bytes: &[u8]) -> Self {
        Self(blake3::hash(bytes).into())
    }

    pub fn of_reader(reader: impl Read) -> io::Result<Self> {
        Ok(Self(blake3::Hasher::new().update_reader(reader)?.finalize().into()))
    }

    /// Hashes the first `size` bytes of `file` on all cores. They must be more than a [`PIECE`].
    ///
    /// The crate's own way to do that maps the file, which would kill this process if another cut the file short.
    pub(crate) fn of_large_file(file: &File, size: u64) -> io::Result<Self> {
        let [left, right] = hash_halves(file, 0, size)?;
        Ok(Self(hazmat::merge_subtrees_root(&left, &right, Mode::Hash).into()))
    }

    pub fn as_bytes(&self) -> &[u8; 32] {
        &self.0
    }

    /// Returns the first 32 bits, for a use in which a collision does no harm.
    pub fn short(&self) -> u32 {
        u32::from_le_bytes([self.0[0], self.0[1], self.0[2], self.0[3]])
    }
}

/// Hashes the two subtrees of BLAKE3's tree that cover `length` bytes of `file`, from `start` on.
fn hash_halves(file: &File, start: u64, length: u64) -> io::Result<[ChainingValue; 2]> {
    let hash = |start, length| {
        if length > PIECE {
            let [left, right] = hash_halves(file, start, length)?;
            return Ok(hazmat::merge_subtrees_non_root(&left, &right, Mode::Hash));
        }
        let mut bytes = vec![0; length as usize];
        file.read_exact_at(&mut bytes, start)?;
        io::Result::Ok(blake3::Hasher::new().set_input_offset(start).update(&bytes).finalize_non_root())
    };
    let cut = hazmat::left_subtree_len(length);
    let (left, right) = rayon::join(|| hash(start, cut), || hash(start + cut, length - cut));
    Ok([left?, right?])
}

impl From<[u8; 32]> for Digest {
    fn from(bytes: [u8; 32]) -> Self {
        Self(bytes)
    }
}

impl fmt::Display for Digest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&blake3::Hash::from(self.0).to_hex())
    }
}

impl fmt::Debug for Digest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// Hashes fields with their lengths in front, so no two sequences of fields share an encoding.
pub struct KeyHasher(Vec<u8>);

impl KeyHasher {
    /// `domain` keeps keys of different things apart.
    pub fn new(domain: &str) -> Self {
        let mut hasher = Self(Vec::new());
        hasher.bytes(domain.as_bytes());
        hasher
    }

    pub fn number(&mut self, number: u64) -> &mut Self {
        self.0.extend_from_slice(&number.to_le_bytes());
        self
    }

    pub fn bytes(&mut self, bytes: &[u8]) -> &mut Self {
        self.number(bytes.len() as u64);
        self.0.extend_from_slice(bytes);
        self
    }

    pub fn digest(&mut self, digest: &Digest) -> &mut Self {
        self.bytes(digest.as_bytes())
    }

    pub fn finish(&self) -> Digest {
        Digest::of(&self.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn field_boundaries_matter() {
        let key = |a: &[u8], b: &[u8]| KeyHasher::new("test").bytes(a).bytes(b).finish();
        assert_ne!(key(b"ab", b"c"), key(b"a", b"bc"));
    }

    #[test]
    fn a_large_file_has_the_digest_of_its_content_whatever_its_size() {
        let (file, content) =
            (tempfile::tempfile().unwrap(), Vec::from_iter((0..5 * PIECE).map(|at| (at % 251) as u8)));
        file.write_all_at(&content, 0).unwrap();
        for size in [PIECE + 1, 2 * PIECE, 2 * PIECE + 1024, 4 * PIECE + 1, 5 * PIECE - 1] {
            assert_eq!(
                Digest::of_large_file(&file, size).unwrap(),
                Digest::of(&content[..size as usize]),
                "{size}"
            );
        }
        assert!(Digest::of_large_file(&file, 5 * PIECE + 1).is_err());
    }
}
