//! The ed25519 keys that sign uploads and releases. Each is one line: a label, a colon, and 64 hex digits.

use std::fmt;
use std::io::{self, Read};

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use ed25519_dalek::{Signature, Signer, SigningKey, VerifyingKey};

use crate::Digest;

const PUBLIC: &str = "ed25519:";
const SECRET: &str = "ed25519-secret:";
/// In DER, an ed25519 public key is always these bytes and then its own 32. RFC 8410 defines them.
const DER_HEAD: &[u8] = b"\x30\x2a\x30\x05\x06\x03\x2b\x65\x70\x03\x21\x00";

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct PublicKey(VerifyingKey);

pub struct SecretKey(SigningKey);

fn parse(text: &[u8], label: &str) -> Option<[u8; 32]> {
    Some(*blake3::Hash::from_hex(text.trim_ascii().strip_prefix(label.as_bytes())?).ok()?.as_bytes())
}

impl PublicKey {
    pub fn parse(text: &[u8]) -> Option<Self> {
        VerifyingKey::from_bytes(&parse(text, PUBLIC)?).ok().map(Self)
    }

    /// Returns the key in the form that cosign and OpenSSL read.
    pub fn to_pem(&self) -> String {
        let der = BASE64_STANDARD.encode([DER_HEAD, self.0.as_bytes()].concat());
        format!("-----BEGIN PUBLIC KEY-----\n{der}\n-----END PUBLIC KEY-----")
    }

    pub(crate) fn has_signed(&self, message: &Digest, signature: &[u8]) -> bool {
        self.verifies(message.as_bytes(), signature)
    }

    /// Says whether `signature` is this key's signature of `message`.
    pub fn verifies(&self, message: &[u8], signature: &[u8]) -> bool {
        Signature::from_slice(signature)
            .and_then(|signature| self.0.verify_strict(message, &signature))
            .is_ok()
    }
}

impl fmt::Display for PublicKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{PUBLIC}{}", Digest::from(self.0.to_bytes()))
    }
}

impl SecretKey {
    pub fn generate() -> io::Result<Self> {
        let mut seed = [0; 32];
        std::fs::File::open("/dev/urandom")?.read_exact(&mut seed)?;
        Ok(Self(SigningKey::from_bytes(&seed)))
    }

    pub fn parse(text: &[u8]) -> Option<Self> {
        Some(Self(SigningKey::from_bytes(&parse(text, SECRET)?)))
    }

    /// Returns the secret key as text. That is for writing its file, and must never be printed or logged.
    pub fn reveal(&self) -> String {
        format!("{SECRET}{}", Digest::from(self.0.to_bytes()))
    }

    pub fn public(&self) -> PublicKey {
        PublicKey(self.0.verifying_key())
    }

    pub(crate) fn sign(&self, message: &Digest) -> Vec<u8> {
        self.sign_bytes(message.as_bytes())
    }

    /// Signs a `message`. An offer's is 32 bytes long, so a longer one cannot pass for that.
    pub fn sign_bytes(&self, message: &[u8]) -> Vec<u8> {
        self.0.sign(message).to_bytes().into()
    }
}
