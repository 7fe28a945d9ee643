//! The signed form of a provenance: a DSSE envelope, version 1, with ed25519 signatures.

use base64::Engine;
use base64::prelude::{BASE64_STANDARD, BASE64_URL_SAFE};
use kbh_store::remote::{PublicKey, SecretKey};
use serde::{Deserialize, Serialize};

const PAYLOAD_TYPE: &str = "application/vnd.in-toto+json";

#[derive(Deserialize, Serialize)]
#[serde(rename_all = "camelCase")]
struct Envelope {
    payload_type: String,
    payload: String,
    signatures: Vec<Signature>,
}

#[derive(Deserialize, Serialize)]
struct Signature {
    /// kbh puts the public key here.
    #[serde(default)]
    keyid: Option<String>,
    sig: String,
}

/// Returns the bytes that are signed, which DSSE calls the pre-authentication encoding.
fn message(statement: &[u8]) -> Vec<u8> {
    [format!("DSSEv1 {} {PAYLOAD_TYPE} {} ", PAYLOAD_TYPE.len(), statement.len()).as_bytes(), statement]
        .concat()
}

pub(super) fn seal(statement: &[u8], key: &SecretKey) -> Vec<u8> {
    let sig = BASE64_STANDARD.encode(key.sign_bytes(&message(statement)));
    let envelope = Envelope {
        payload_type: PAYLOAD_TYPE.into(),
        payload: BASE64_STANDARD.encode(statement),
        signatures: vec![Signature { keyid: Some(key.public().to_string()), sig }],
    };
    format!("{}\n", serde_json::json!(envelope)).into_bytes()
}

/// Checks that `envelope` holds `statement`, that each signature is right, and that one is by a `trusted` key if there are
/// any. Returns the keys that signed. The error is the rest of a sentence about the envelope.
pub(super) fn open(
    envelope: &[u8],
    statement: &[u8],
    trusted: &[PublicKey],
) -> Result<Vec<PublicKey>, &'static str> {
    let envelope: Envelope = serde_json::from_slice(envelope).map_err(|_| "is no DSSE envelope")?;
    let decode = |text: &str| {
        BASE64_STANDARD.decode(text).or_else(|_| BASE64_URL_SAFE.decode(text)).unwrap_or_default()
    };
    if envelope.payload_type != PAYLOAD_TYPE || decode(&envelope.payload) != statement {
        return Err("holds something else than the provenance");
    }
    let message = message(statement);
    let signer = |signature: &Signature| {
        let named = signature.keyid.as_ref().and_then(|name| PublicKey::parse(name.as_bytes()));
        trusted.iter().copied().chain(named).find(|key| key.verifies(&message, &decode(&signature.sig)))
    };
    let signers: Option<Vec<_>> = envelope.signatures.iter().map(signer).collect();
    let signers = signers.filter(|all| !all.is_empty()).ok_or("has a signature that is wrong, or none")?;
    match trusted.is_empty() || signers.iter().any(|key| trusted.contains(key)) {
        true => Ok(signers),
        false => Err("is signed, but by no trusted key"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::properties::mutants;

    #[test]
    fn no_changed_envelope_vouches_for_another_statement() {
        let [key, other] =
            [1, 2].map(|seed| SecretKey::parse(format!("ed25519-secret:{seed:064}").as_bytes()).unwrap());
        let (envelope, trusted) = (seal(b"{}", &key), [key.public()]);
        assert!(open(&envelope, b"{}", &trusted).is_ok_and(|signers| signers == trusted));
        assert!(open(&envelope, b"{}", &[other.public()]).is_err());
        let moved = String::from_utf8(envelope)
            .unwrap()
            .replace(&BASE64_STANDARD.encode("{}"), &BASE64_STANDARD.encode("[]"));
        assert!(mutants(&[moved], 500).all(|bytes| open(&bytes, b"[]", &trusted).is_err()));
    }
}
