//! Sets up TLS: which servers to trust, and which client certificate to present.
//!
//! A server is checked against the system's roots and the user's extra ones. If the system has no roots, or if the
//! project belongs to a package manager, there are two fallbacks, so that a registry which that tool accepts works here
//! too: a more lenient check against the user's roots, and Mozilla's roots, which are built in.

use std::sync::{Arc, OnceLock};

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{WebPkiServerVerifier, verify_server_name};
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{CertificateError, ClientConfig, DigitallySignedStruct, RootCertStore, SignatureScheme};
use url::Url;

use super::Access;
use crate::error::{Error, Result};

type TlsResult<T = ServerCertVerified> = Result<T, rustls::Error>;

#[expect(deprecated, reason = "ring lacks post-quantum key exchange, but builds with a plain C compiler everywhere")]
pub(super) fn crypto_provider() -> CryptoProvider {
    rustls::crypto::ring::default_provider()
}

/// The root certificates that all hosts share. Loading the system's takes milliseconds, so it is done once, and only at
/// a handshake.
#[derive(Debug)]
pub(super) struct Roots {
    provider: Arc<CryptoProvider>,
    /// The root certificates that the user has configured.
    extra: Vec<CertificateDer<'static>>,
    /// Whether a certificate that the system's verifier refuses is tried against the fallbacks.
    uses_fallback_trust: bool,
    /// The system's verifier, or `None` if the system has no certificates.
    system: OnceLock<Option<rustls_platform_verifier::Verifier>>,
}

/// Checks the certificate of one host.
#[derive(Debug)]
struct Verifier {
    roots: Arc<Roots>,
    /// Whether the user has turned verification off for this host.
    skips_verification: bool,
}

impl Roots {
    pub(super) fn new(access: &Access) -> Arc<Self> {
        let is_usable = |root: &CertificateDer<'_>| RootCertStore::empty().add(root.clone()).is_ok();
        Arc::new(Self {
            provider: Arc::new(crypto_provider()),
            extra: CertificateDer::pem_slice_iter(&access.certificates).flatten().filter(is_usable).collect(),
            uses_fallback_trust: access.proxies.is_some(),
            system: OnceLock::new(),
        })
    }

    /// Builds the TLS settings for the host of `url`.
    pub(super) fn config(self: &Arc<Self>, access: &Access, url: &Url) -> Result<ClientConfig> {
        let verifier = Verifier { roots: self.clone(), skips_verification: access.skips_verification_at(url) };
        let builder = ClientConfig::builder_with_provider(self.provider.clone())
            .with_safe_default_protocol_versions()
            .map_err(|error| Error::other(format!("could not set up TLS: {error}")))?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(verifier));
        if url.scheme() != "https" {
            return Ok(builder.with_no_client_auth());
        }
        let mut config = match access.identity(url) {
            Some(pem) => {
                let unusable =
                    |why: String| Error::other(format!("the client certificate or its key cannot be used: {why}"));
                let key = PrivateKeyDer::from_pem_slice(pem)
                    .map_err(|_| unusable("there is no unencrypted PEM key".into()))?;
                let chain = CertificateDer::pem_slice_iter(pem).flatten().collect();
                builder.with_client_auth_cert(chain, key).map_err(|error| unusable(error.to_string()))?
            }
            None => builder.with_no_client_auth(),
        };
        config.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
        Ok(config)
    }

    /// Checks a chain with the system's verifier, and then with the fallbacks if they apply.
    fn verify(&self, chain: Chain<'_>, ocsp: &[u8]) -> TlsResult {
        let Chain { end_entity, intermediates, name, now } = chain;
        let load =
            || rustls_platform_verifier::Verifier::new_with_extra_roots(self.extra.clone(), self.provider.clone());
        let system = self.system.get_or_init(|| load().ok()).as_ref();
        let by_system = system.map(|verifier| verifier.verify_server_cert(end_entity, intermediates, name, ocsp, now));
        match by_system {
            Some(result) if result.is_ok() || !self.uses_fallback_trust => result,
            _ if self.is_trusted_by_extra_roots(chain) => Ok(ServerCertVerified::assertion()),
            // If the built-in roots refuse the chain too, the system's error is the one to report.
            by_system => self.verify_with(built_in_roots(), chain).or_else(|error| by_system.unwrap_or(Err(error))),
        }
    }

    /// Checks a chain against `roots` alone, by the web's usual rules.
    fn verify_with(&self, roots: RootCertStore, chain: Chain<'_>) -> TlsResult {
        let verifier = WebPkiServerVerifier::builder_with_provider(roots.into(), self.provider.clone()).build();
        let verifier = verifier.map_err(|_| CertificateError::UnknownIssuer)?;
        verifier.verify_server_cert(chain.end_entity, chain.intermediates, chain.name, &[], chain.now)
    }

    /// Checks a chain against the user's own roots, as leniently as package managers do. Unlike the web's rules, this
    /// accepts a server that presents one of those roots itself, or that names its host only as the common name.
    fn is_trusted_by_extra_roots(&self, chain: Chain<'_>) -> bool {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(self.extra.iter().cloned());
        // webpki reports these two errors only for a certificate whose dates have passed their check.
        let is_sound = match self.verify_with(roots, chain) {
            Err(rustls::Error::InvalidCertificate(CertificateError::Other(other))) => {
                let is_authority = matches!(other.0.downcast_ref(), Some(webpki::Error::CaUsedAsEndEntity));
                is_authority && self.extra.iter().any(|root| root == chain.end_entity)
            }
            Err(rustls::Error::InvalidCertificate(CertificateError::NotValidForNameContext { .. })) | Ok(_) => true,
            Err(_) => false,
        };
        let is_named = || {
            ParsedCertificate::try_from(chain.end_entity)
                .is_ok_and(|parsed| verify_server_name(&parsed, chain.name).is_ok())
        };
        is_sound && (is_named() || has_only_common_name(chain.end_entity, chain.name))
    }
}

/// The certificates that a server presented, with the name and the time that they must be valid for.
#[derive(Clone, Copy)]
struct Chain<'a> {
    end_entity: &'a CertificateDer<'a>,
    intermediates: &'a [CertificateDer<'a>],
    name: &'a ServerName<'a>,
    now: UnixTime,
}

/// Mozilla's root certificates, which package managers trust too.
fn built_in_roots() -> RootCertStore {
    RootCertStore { roots: webpki_roots::TLS_SERVER_ROOTS.into() }
}

/// Whether a certificate has `host` as its common name, and lists no DNS names.
fn has_only_common_name(certificate: &CertificateDer<'_>, host: &ServerName<'_>) -> bool {
    let (Ok(certificate), ServerName::DnsName(host)) = (webpki::EndEntityCert::try_from(certificate), host) else {
        return false;
    };
    // The subject is a list of short DER sets, each of a sequence of an identifier and a string.
    let mut rest = certificate.subject();
    while let [0x31, length @ ..0x80, after @ ..] = rest
        && let Some((set, after)) = after.split_at_checked(usize::from(*length))
    {
        // The bytes 55 04 03 are the identifier 2.5.4.3, the common name.
        if let [0x30, _, 0x06, 0x03, 0x55, 0x04, 0x03, _, _, name @ ..] = set {
            return name.eq_ignore_ascii_case(host.as_ref().as_bytes())
                && certificate.valid_dns_names().next().is_none();
        }
        rest = after;
    }
    false
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        end_entity: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> TlsResult {
        if self.skips_verification {
            return Ok(ServerCertVerified::assertion());
        }
        self.roots.verify(Chain { end_entity, intermediates, name, now }, ocsp)
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> TlsResult<HandshakeSignatureValid> {
        let algorithms = &self.roots.provider.signature_verification_algorithms;
        self.unless_skipping(|| rustls::crypto::verify_tls12_signature(message, certificate, signature, algorithms))
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> TlsResult<HandshakeSignatureValid> {
        let algorithms = &self.roots.provider.signature_verification_algorithms;
        self.unless_skipping(|| rustls::crypto::verify_tls13_signature(message, certificate, signature, algorithms))
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.roots.provider.signature_verification_algorithms.supported_schemes()
    }
}

impl Verifier {
    /// Checks a handshake's signature, unless verification is off. The signature of an unverified key proves nothing,
    /// and the check would fail on a certificate too old to be parsed.
    fn unless_skipping(
        &self,
        check: impl FnOnce() -> TlsResult<HandshakeSignatureValid>,
    ) -> TlsResult<HandshakeSignatureValid> {
        if self.skips_verification { Ok(HandshakeSignatureValid::assertion()) } else { check() }
    }
}
