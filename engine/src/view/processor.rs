//! Describes this machine's processor, which is an input of a compile with `-march=native`.
//!
//! On x86 a compiler asks the processor itself. On arm64 it reads `/proc/cpuinfo`, and without that file it builds for any
//! processor and says nothing. So such a command is shown the same description that its key has.

use std::fs;
use std::sync::LazyLock;

use bstr::ByteSlice;
use kbh_store::Digest;

pub(crate) use kbh_sandbox::CPUINFO as PATH;

/// The lines of `/proc/cpuinfo` that begin with one of these say what a core can do.
const FIELDS: [&str; 9] =
    ["vendor_id", "cpu family", "model", "stepping", "cache size", "flags", "Features", "CPU ", "Hardware"];

/// Returns all that a compiler can learn about the processor, in the form of `/proc/cpuinfo`.
pub(crate) fn description() -> &'static [u8] {
    static DESCRIPTION: LazyLock<Vec<u8>> = LazyLock::new(|| describe(&fs::read(PATH).unwrap_or_default()));
    &DESCRIPTION
}

pub(crate) fn digest() -> Digest {
    static DIGEST: LazyLock<Digest> = LazyLock::new(|| Digest::of(description()));
    *DIGEST
}

/// The number of cores, their present speed and the like are left out, so that equal processors share results. Where
/// there are cores of several kinds their order stays, since GCC goes by the first and LLVM by the last.
fn describe(cpuinfo: &[u8]) -> Vec<u8> {
    let is_kept = |line: &&[u8]| FIELDS.iter().any(|field| line.starts_with(field.as_bytes()));
    let cores = cpuinfo.split_str("\n\n").map(|core| bstr::join("\n", core.lines().filter(is_kept)));
    let mut kinds = Vec::from_iter(cores.filter(|core| !core.is_empty()));
    kinds.dedup();
    let numbered = |(number, kind): (usize, &Vec<u8>)| {
        [format!("processor\t: {number}\n").as_bytes(), kind, b"\n\n"].concat()
    };
    kinds.iter().enumerate().flat_map(numbered).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_model_and_the_features_count_and_the_speed_does_not() {
        let core = |speed: u32, flags: &str| format!("model\t: 85\ncpu MHz\t: {speed}\nflags\t: {flags}\n\n");
        let one = describe(core(2000, "sse").as_bytes());
        assert_eq!(one, describe((core(900, "sse") + &core(3100, "sse")).as_bytes()));
        assert_ne!(one, describe(core(2000, "sse avx").as_bytes()));
    }

    #[test]
    fn little_and_big_cores_each_stay_once_and_in_their_order() {
        let core = |(number, part): (usize, &&str)| {
            format!("processor\t: {number}\nBogoMIPS\t: 48.00\nFeatures\t: fp\nCPU part\t: {part}\n\n")
        };
        let cpuinfo = String::from_iter(["0xd05", "0xd05", "0xd0b", "0xd0b"].iter().enumerate().map(core));
        assert_eq!(
            describe((cpuinfo + "Serial\t\t: 1234\n").as_bytes()).as_bstr(),
            "processor\t: 0\nFeatures\t: fp\nCPU part\t: 0xd05\n\nprocessor\t: 1\nFeatures\t: fp\nCPU part\t: 0xd0b\n\n"
        );
    }
}
