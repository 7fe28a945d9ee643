//! Applies a `GIT binary patch`.

use std::io::{self, Read};

use bstr::ByteSlice;
use diffy::binary::{BinaryData, BinaryPatch};
use diffy::patch_set::{ParseOptions, PatchKind, PatchSet};

use crate::input::limits;

const DAMAGED: &str = "its binary part is damaged or cut short";

/// Returns what the patch `text` makes of `old`, or why it cannot be applied.
pub(super) fn apply(text: &[u8], old: &[u8], is_reversed: bool) -> Result<Vec<u8>, String> {
    let text = [b"diff --git a/f b/f\nindex 1..2 100644\n", text].concat();
    let parsed = PatchSet::parse_bytes(&text, ParseOptions::gitdiff()).next().transpose();
    let parsed = parsed.map_err(|error| error.to_string())?;
    let Some(PatchKind::Binary(patch @ BinaryPatch::Full { forward, reverse })) =
        parsed.as_ref().map(|file| file.patch())
    else {
        return Err(DAMAGED.into());
    };
    // diffy loops for ever on a compressed stream that lacks its end, and expands any other without a limit.
    if !is_whole(if is_reversed { &reverse.data } else { &forward.data }) {
        return Err(DAMAGED.into());
    }
    if is_reversed { patch.apply_reverse(old) } else { patch.apply(old) }.map_err(|error| error.to_string())
}

/// Says whether `block` is a complete zlib stream of the size that it claims.
fn is_whole(block: &BinaryData<'_>) -> bool {
    let lines: Option<Vec<_>> = block.data.lines().filter(|line| !line.is_empty()).map(decode_line).collect();
    let Some(compressed) = lines.map(|lines| lines.concat()) else { return false };
    let mut expanded =
        flate2::read::ZlibDecoder::new(&compressed[..]).take(block.size.min(limits::PATCH) + 1);
    io::copy(&mut expanded, &mut io::sink()).is_ok_and(|size| size == block.size && size <= limits::PATCH)
}

/// A line begins with a letter for its number of bytes. Each four of those are five digits in base 85.
fn decode_line(line: &[u8]) -> Option<Vec<u8>> {
    let digit = |byte: u8| {
        let mut digits =
            (b'0'..=b'9').chain(b'A'..=b'Z').chain(b'a'..=b'z').chain(*b"!#$%&()*+-;<=>?@^_`{|}~");
        digits.position(|known| known == byte).map(|value| value as u32)
    };
    let (&letter, groups) = line.split_first().filter(|(letter, _)| letter.is_ascii_alphabetic())?;
    let mut bytes = Vec::new();
    for group in groups.chunks(5) {
        let value =
            group.iter().try_fold(0_u32, |value, &byte| value.checked_mul(85)?.checked_add(digit(byte)?))?;
        bytes.extend(value.to_be_bytes());
    }
    bytes.truncate((digit(letter)? - digit(b'A')? + 1) as usize);
    Some(bytes)
}
