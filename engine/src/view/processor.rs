//! Describes this machine's processor, which is an input of a compile with `-march=native`.

use std::collections::BTreeSet;
use std::fs;
use std::sync::OnceLock;

use bstr::ByteSlice;
use kbh_store::Digest;

/// The path under which the processor is observed.
pub(crate) const PATH: &str = "/proc/cpuinfo";

/// Returns the digest of all that a compiler can learn about the processor.
pub(crate) fn digest() -> Digest {
    static DIGEST: OnceLock<Digest> = OnceLock::new();
    *DIGEST.get_or_init(|| digest_of(&fs::read(PATH).unwrap_or_default()))
}

/// The number of cores, their present speed and the like are left out, so that equal processors share results.
fn digest_of(cpuinfo: &[u8]) -> Digest {
    let fields = ["vendor_id", "cpu family", "model", "stepping", "cache size", "flags", "Features", "CPU "];
    let lines = cpuinfo.lines().filter(|line| fields.iter().any(|field| line.starts_with(field.as_bytes())));
    Digest::of(&bstr::join("\n", BTreeSet::from_iter(lines)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_model_and_the_features_count_and_the_speed_does_not() {
        let core = |speed: u32, flags: &str| format!("model\t: 85\ncpu MHz\t: {speed}\nflags\t: {flags}\n\n");
        let one = digest_of(core(2000, "sse").as_bytes());
        assert_eq!(one, digest_of((core(900, "sse") + &core(3100, "sse")).as_bytes()));
        assert_ne!(one, digest_of(core(2000, "sse avx").as_bytes()));
    }
}
