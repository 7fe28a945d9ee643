//! Reads the keys that sign a shared cache's results, and those that check them.

use std::ffi::OsStr;
use std::path::Path;

use kbh_engine::Problem;
use kbh_engine::remote::{PublicKey, SecretKey};

pub(crate) fn secret(file: &Path) -> Result<SecretKey, Problem> {
    SecretKey::parse(&kbh_engine::read_text(file)?).ok_or_else(|| {
        let what = format_args!("{} is not a signing key", file.display());
        Problem::new(
            what,
            "it is not one line that begins with ed25519-secret:",
            "make one with `kbh key generate`",
        )
    })
}

/// Reads trusted keys. `given` is a key itself, or a file in `directory` with one key on each line.
pub(crate) fn public(given: &OsStr, directory: &Path) -> Result<Vec<PublicKey>, Problem> {
    let (is_key, file) = (given.as_encoded_bytes().starts_with(b"ed25519"), directory.join(given));
    let text = if is_key { given.as_encoded_bytes().into() } else { kbh_engine::read_text(&file)? };
    let lines = text
        .split(|byte| b"\r\n".contains(byte))
        .map(<[u8]>::trim_ascii)
        .filter(|line| !line.is_empty() && !line.starts_with(b"#"));
    lines.map(PublicKey::parse).collect::<Option<Vec<_>>>().filter(|keys| !keys.is_empty()).ok_or_else(|| {
        // The text is not shown, because the user may have given the secret key by mistake.
        let what = if is_key {
            "a trusted key is malformed".into()
        } else {
            format!("{} is no list of public keys", file.display())
        };
        Problem::new(
            what,
            "a public key is ed25519: and 64 hex digits",
            "use what `kbh key generate` printed, or its .pub file",
        )
    })
}
