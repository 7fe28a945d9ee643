//! What a secret looks like, and how a kernel build comes to make one.

mod der;

use bstr::ByteSlice;
use serde::{Deserialize, Serialize};

use crate::shell::programs;

/// Where the view has the secrets that a build is given.
pub const FOLDER: &str = "/secrets";

/// The variable that holds a signing key's passphrase.
pub const PASSPHRASE: &str = "KBUILD_SIGN_PIN";

/// `kbh key generate` writes this before the 64 hex digits of a signing key.
const SIGNING_KEY: &str = "ed25519-secret:";

/// A line of a secret that is shorter than this is not searched for, because it would be found by chance.
const SHORTEST_LINE: usize = 12;
const SHORTEST_WHOLE: usize = 4;

/// The kind of a secret that a build generated. No other build would generate the same.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Draw {
    Key,
    Seed,
}

impl Draw {
    /// What the action did, and how to have it do the same every time.
    pub fn advice(self) -> &'static str {
        match self {
            Self::Key => {
                "generates a key, so another store gives another kernel; to pin it, pass --secret KEY.pem and \
                 set CONFIG_MODULE_SIG_KEY=\"/secrets/KEY.pem\""
            }
            Self::Seed => {
                "draws a seed from the random source, so another store gives another kernel; to pin it, pass \
                 --secret NAME and shadow its script with one that reads /secrets/NAME, as examples/pinned-seed does"
            }
        }
    }
}

pub fn is_random_source(path: &[u8]) -> bool {
    matches!(path, b"/dev/random" | b"/dev/urandom")
}

/// Whether what `program` reads from the random source may be meant for its output.
pub fn draws(program: &[u8]) -> bool {
    !programs::is_casually_random(program)
}

/// Whether `program`, which has opened the random source, is a compiler that puts the numbers into its output. GCC
/// before version 8 opens it for every file, and then uses it only for plugins and LTO.
pub fn draws_constants(program: &[u8], arguments: impl FnOnce() -> Vec<Vec<u8>>) -> bool {
    let uses_them = |word: &Vec<u8>| word.starts_with(b"-fplugin=") || word.starts_with(b"-flto");
    program.starts_with(b"cc1") && arguments().iter().any(uses_them)
}

/// Whether the program at `path` may put random numbers into its output without being seen to. It may take them from
/// `getrandom`, as the C library does for every program.
pub fn may_draw_unseen(path: &[u8]) -> bool {
    let name = programs::name(path);
    ["perl", "python", "ruby"].iter().any(|start| name.starts_with(start.as_bytes()))
        || matches!(
            name,
            b"shuf" | b"mktemp" | b"uuidgen" | b"openssl" | b"mcookie" | b"gawk" | b"mawk" | b"bash"
        )
}

/// Whether a file's name says that it is a program's source or part of Kbuild. A tree has too many of those to search
/// them all for a private key.
pub fn is_code(path: &[u8]) -> bool {
    [".c", ".h", ".S", ".rs", ".dts", ".dtsi"].iter().any(|suffix| path.ends_with(suffix.as_bytes()))
        || ["/Makefile", "/Kbuild", "/Kconfig"].iter().any(|name| path.ends_with(name.as_bytes()))
}

/// Whether a file's name suggests a private key, so that it is worth searching wherever and however large it is.
pub fn may_be_key_file(path: &[u8]) -> bool {
    [".pem", ".key", ".priv"].iter().any(|suffix| path.ends_with(suffix.as_bytes()))
}

/// The lines inside the PEM blocks whose label ends in `label`.
fn block_lines<'a>(content: &'a [u8], label: &'a str) -> impl Iterator<Item = &'a [u8]> {
    let mut is_inside = false;
    content.lines().map(<[u8]>::trim_ascii).filter(move |line| {
        let Some(mark) = line.strip_prefix(b"-----").and_then(|mark| mark.strip_suffix(b"-----")) else {
            return is_inside;
        };
        is_inside = mark.starts_with(b"BEGIN ") && mark.ends_with(label.as_bytes());
        false
    })
}

/// Returns the digits of the first of kbh's own signing keys in `content`.
fn signing_key(content: &[u8]) -> Option<&[u8]> {
    let digits = |at| content.get(at + SIGNING_KEY.len()..)?.get(..64);
    content.find_iter(SIGNING_KEY).filter_map(digits).find(|digits| digits.iter().all(u8::is_ascii_hexdigit))
}

/// Says whether `content` holds a private key in PEM or DER form, or one of kbh's own.
pub fn has_private_key(content: &[u8]) -> bool {
    has_pem_key(content) || der::private_key(content).or_else(|| signing_key(content)).is_some()
}

fn has_pem_key(content: &[u8]) -> bool {
    content.contains_str("PRIVATE KEY-----") && block_lines(content, "PRIVATE KEY").next().is_some()
}

/// The certificates that stand beside a key, and are no secret.
pub fn public_part(content: &[u8]) -> Vec<u8> {
    block_lines(content, "CERTIFICATE").flatten().copied().collect()
}

/// Returns the pieces of a secret by which a copy of it is recognized.
pub fn telltales(content: &[u8]) -> Vec<&[u8]> {
    // A part of such a key may be the public key, which is rightly in the kernel.
    if let Some(key) = der::private_key(content) {
        return vec![key];
    }
    let is_pem = has_pem_key(content) || !public_part(content).is_empty();
    let mut lines: Vec<_> = match is_pem {
        true => block_lines(content, "PRIVATE KEY").collect(),
        false => content.lines().map(<[u8]>::trim_ascii).collect(),
    };
    if let Some(digits) = signing_key(content) {
        lines.retain(|_| is_pem);
        lines.push(digits);
    }
    lines.retain(|line| line.len() >= SHORTEST_LINE);
    if lines.is_empty() && !is_pem && content.trim_ascii().len() >= SHORTEST_WHOLE {
        lines.push(content.trim_ascii());
    }
    lines
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_is_secret_and_its_certificate_is_not() {
        let block = |label, body| format!("-----BEGIN {label}-----\r\n{body}\r\n-----END {label}-----\r\n");
        let pem = block("RSA PRIVATE KEY", "cHJpdmF0ZSBwYXJ0") + &block("CERTIFICATE", "cHVibGljIHBhcnQh");
        assert_eq!(telltales(pem.as_bytes()), [b"cHJpdmF0ZSBwYXJ0"]);
        assert_eq!(public_part(pem.as_bytes()), b"cHVibGljIHBhcnQh");
        assert_eq!(telltales(b" 1234\n"), [b"1234"]);
        assert!(!has_private_key(b"puts(\"-----BEGIN PRIVATE KEY-----\");\nreturn;\n"));
    }
}
