//! Recognizes a private key in DER form by its outline.

const INTEGER: u8 = 2;
const OCTET_STRING: u8 = 4;
const IDENTIFIER: u8 = 6;
const SEQUENCE: u8 = 0x30;
/// The identifiers of PKCS begin so. The next byte is the number of the standard.
const PKCS: &[u8] = &[0x2a, 0x86, 0x48, 0x86, 0xf7, 0x0d, 1];
/// No number that is part of a key has fewer bytes.
const SHORTEST_NUMBER: usize = 16;

/// Takes the first element from `rest`, and returns its tag and its content.
fn take<'a>(rest: &mut &'a [u8]) -> Option<(u8, &'a [u8])> {
    let &[tag, first] = rest.split_off(..2)? else { return None };
    let length = match first {
        ..=0x7f => first.into(),
        0x81..=0x83 => rest
            .split_off(..usize::from(first & 3))?
            .iter()
            .fold(0, |sum, &byte| sum << 8 | usize::from(byte)),
        _ => return None,
    };
    Some((tag, rest.split_off(..length)?))
}

/// Returns the private key with which `content` begins, if it begins with one.
pub(crate) fn private_key(content: &[u8]) -> Option<&[u8]> {
    let mut rest = content;
    let (SEQUENCE, mut inside) = take(&mut rest)? else { return None };
    let standard = |mut algorithm: &[u8]| match take(&mut algorithm)? {
        (IDENTIFIER, name) => name.strip_prefix(PKCS)?.first().copied(),
        _ => None,
    };
    let is_key = match Vec::from_iter(std::iter::from_fn(|| take(&mut inside)).take(3))[..] {
        // These are PKCS #8, then RSA's and DSA's own form, and then that of elliptic curves.
        [(INTEGER, [0 | 1]), (SEQUENCE, [IDENTIFIER, ..]), (OCTET_STRING, number)]
        | [(INTEGER, [0 | 1]), (INTEGER, number), (INTEGER, _)]
        | [(INTEGER, [1]), (OCTET_STRING, number), ..] => number.len() >= SHORTEST_NUMBER,
        // These are PKCS #8 under a password, and a PKCS #12 container.
        [(SEQUENCE, algorithm), (OCTET_STRING, _)] => matches!(standard(algorithm), Some(5 | 12)),
        [(INTEGER, [3]), (SEQUENCE, wrapper), ..] => standard(wrapper) == Some(7),
        _ => false,
    };
    is_key.then(|| &content[..content.len() - rest.len()])
}
