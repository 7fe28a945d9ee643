//! Checks a server's certificate against the authorities that the user has named.

use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{WebPkiServerVerifier, verify_server_name};
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::{CertificateError, ClientConfig, DigitallySignedStruct, Error, RootCertStore, SignatureScheme};

/// It accepts what rustls does, and also a server whose own certificate is one of the authorities. `openssl req -x509` makes
/// such a certificate, and curl and the tools of AWS accept it.
#[derive(Debug)]
pub(super) struct Authorities {
    certificates: Vec<CertificateDer<'static>>,
    usual: Arc<WebPkiServerVerifier>,
}

fn provider() -> Arc<CryptoProvider> {
    Arc::new(crate::http::cryptography())
}

fn unusable(cause: impl std::fmt::Display) -> String {
    format!("its certificates or key cannot be used: {cause}")
}

fn certificates_in(pem: &[u8]) -> Result<Vec<CertificateDer<'static>>, String> {
    CertificateDer::pem_slice_iter(pem).collect::<Result<_, _>>().map_err(unusable)
}

impl Authorities {
    pub(super) fn parse(pem: &[u8]) -> Result<Self, String> {
        let (certificates, mut roots) = (certificates_in(pem)?, RootCertStore::empty());
        roots.add_parsable_certificates(certificates.iter().cloned());
        let usual = WebPkiServerVerifier::builder_with_provider(roots.into(), provider()).build();
        let usual = usual.map_err(|_| unusable("the file of its authority has no certificate in PEM"))?;
        Ok(Self { certificates, usual })
    }

    /// Returns the settings of a client with this `identity`, which is a certificate and its key as PEM.
    pub(super) fn into_settings(self, identity: Option<&(Vec<u8>, Vec<u8>)>) -> Result<ClientConfig, String> {
        let settings = ClientConfig::builder_with_provider(provider()).with_safe_default_protocol_versions();
        let settings =
            settings.map_err(unusable)?.dangerous().with_custom_certificate_verifier(Arc::new(self));
        let Some((certificate, key)) = identity else { return Ok(settings.with_no_client_auth()) };
        // The parser's message is left out, since it may quote the key.
        let key =
            PrivateKeyDer::from_pem_slice(key).map_err(|_| unusable("the client's key is not in PEM"))?;
        settings.with_client_auth_cert(certificates_in(certificate)?, key).map_err(unusable)
    }
}

impl ServerCertVerifier for Authorities {
    fn verify_server_cert(
        &self,
        own: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp_response: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        match self.usual.verify_server_cert(own, chain, name, ocsp_response, now) {
            // This objection is raised after the certificate's dates have been checked, and before its names are.
            Err(Error::InvalidCertificate(CertificateError::Other(why)))
                if matches!(why.0.downcast_ref(), Some(webpki::Error::CaUsedAsEndEntity))
                    && self.certificates.iter().any(|named| named == own) =>
            {
                verify_server_name(&own.try_into()?, name).map(|()| ServerCertVerified::assertion())
            }
            verdict => verdict,
        }
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.usual.verify_tls12_signature(message, certificate, signature)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.usual.verify_tls13_signature(message, certificate, signature)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.usual.supported_verify_schemes()
    }
}

#[cfg(test)]
mod tests {
    use std::process::Command;
    use std::time::Duration;

    use super::*;

    fn self_signed() -> Vec<u8> {
        let arguments = "req -x509 -nodes -newkey ed25519 -keyout /dev/null -days 2 -subj /CN=cache \
                         -addext subjectAltName=DNS:cache.example -addext basicConstraints=CA:TRUE";
        Command::new("openssl").args(arguments.split_whitespace()).output().unwrap().stdout
    }

    #[test]
    fn a_self_signed_certificate_counts_only_if_it_is_named_is_the_servers_and_has_not_expired() {
        let (named, other) = (self_signed(), self_signed());
        let is_accepted = |pem: &[u8], name: &str, days_ahead: u64| {
            let time = UnixTime::since_unix_epoch(Duration::from_secs(
                UnixTime::now().as_secs() + days_ahead * 86400,
            ));
            let (own, name) = (&certificates_in(pem).unwrap()[0], name.try_into().unwrap());
            Authorities::parse(&named).unwrap().verify_server_cert(own, &[], &name, &[], time).is_ok()
        };
        assert!(is_accepted(&named, "cache.example", 1));
        assert!(!is_accepted(&other, "cache.example", 1));
        assert!(!is_accepted(&named, "other.example", 1));
        assert!(!is_accepted(&named, "cache.example", 3));
    }
}
