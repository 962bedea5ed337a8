//! Whom to trust over TLS, and who we say that we are.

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

type Verdict<T = ServerCertVerified> = Result<T, rustls::Error>;

#[expect(deprecated, reason = "ring lacks post-quantum key exchange, but builds with a plain C compiler everywhere")]
pub(super) fn cryptography() -> CryptoProvider {
    rustls::crypto::ring::default_provider()
}

/// Loading the system's roots takes milliseconds, so it is done once, and only at a handshake.
#[derive(Debug)]
pub(super) struct Roots {
    provider: Arc<CryptoProvider>,
    /// The user's own.
    extra: Vec<CertificateDer<'static>>,
    trusts_as_node: bool,
    /// `None` if the system has no certificates.
    system: OnceLock<Option<rustls_platform_verifier::Verifier>>,
}

#[derive(Debug)]
struct Verifier {
    roots: Arc<Roots>,
    trusts_anyone: bool,
}

impl Roots {
    pub(super) fn new(access: &Access) -> Arc<Self> {
        let is_usable = |root: &CertificateDer<'_>| RootCertStore::empty().add(root.clone()).is_ok();
        Arc::new(Self {
            provider: Arc::new(cryptography()),
            extra: CertificateDer::pem_slice_iter(&access.certificates).flatten().filter(is_usable).collect(),
            trusts_as_node: access.proxies.is_some(),
            system: OnceLock::new(),
        })
    }

    pub(super) fn config(self: &Arc<Self>, access: &Access, url: &Url) -> Result<ClientConfig> {
        let verifier = Verifier { roots: self.clone(), trusts_anyone: access.trusts_anyone_at(url) };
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

    fn verify(&self, chain: Chain<'_>, ocsp: &[u8]) -> Verdict {
        let Chain { own, above, name, now } = chain;
        let load =
            || rustls_platform_verifier::Verifier::new_with_extra_roots(self.extra.clone(), self.provider.clone());
        let by_system = self
            .system
            .get_or_init(|| load().ok())
            .as_ref()
            .map(|it| it.verify_server_cert(own, above, name, ocsp, now));
        match by_system {
            Some(verdict) if verdict.is_ok() || !self.trusts_as_node => verdict,
            _ if self.is_vouched_for(chain) => Ok(ServerCertVerified::assertion()),
            verdict => self.by(built_in(), chain).or_else(|error| verdict.unwrap_or(Err(error))),
        }
    }

    fn by(&self, roots: RootCertStore, Chain { own, above, name, now }: Chain<'_>) -> Verdict {
        let verifier = WebPkiServerVerifier::builder_with_provider(roots.into(), self.provider.clone()).build();
        verifier.map_err(|_| CertificateError::UnknownIssuer)?.verify_server_cert(own, above, name, &[], now)
    }

    /// What Node lets pass and the web does not, among the user's own certificates: a server that
    /// shows an authority's certificate, or names its host only as the common name.
    fn is_vouched_for(&self, chain: Chain<'_>) -> bool {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(self.extra.iter().cloned());
        // Both faults are found only after the dates have passed their check.
        let is_sound = match self.by(roots, chain) {
            Err(rustls::Error::InvalidCertificate(CertificateError::Other(other))) => {
                let is_authority = matches!(other.0.downcast_ref(), Some(webpki::Error::CaUsedAsEndEntity));
                is_authority && self.extra.iter().any(|root| root == chain.own)
            }
            Err(rustls::Error::InvalidCertificate(CertificateError::NotValidForNameContext { .. })) | Ok(_) => true,
            Err(_) => false,
        };
        let is_named =
            || ParsedCertificate::try_from(chain.own).is_ok_and(|it| verify_server_name(&it, chain.name).is_ok());
        is_sound && (is_named() || has_only_common_name(chain.own, chain.name))
    }
}

#[derive(Clone, Copy)]
struct Chain<'a> {
    own: &'a CertificateDer<'a>,
    above: &'a [CertificateDer<'a>],
    name: &'a ServerName<'a>,
    now: UnixTime,
}

/// Mozilla's, which are Node's too.
fn built_in() -> RootCertStore {
    RootCertStore { roots: webpki_roots::TLS_SERVER_ROOTS.into() }
}

fn has_only_common_name(certificate: &CertificateDer<'_>, host: &ServerName<'_>) -> bool {
    let (Ok(certificate), ServerName::DnsName(host)) = (webpki::EndEntityCert::try_from(certificate), host) else {
        return false;
    };
    // The subject is a list of short DER sets, each of a sequence of an identifier and a string.
    let mut rest = certificate.subject();
    while let [0x31, length @ ..0x80, after @ ..] = rest
        && let Some((set, after)) = after.split_at_checked(usize::from(*length))
    {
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
        own: &CertificateDer<'_>,
        above: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Verdict {
        match self.trusts_anyone {
            true => Ok(ServerCertVerified::assertion()),
            false => self.roots.verify(Chain { own, above, name, now }, ocsp),
        }
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Verdict<HandshakeSignatureValid> {
        let algorithms = &self.roots.provider.signature_verification_algorithms;
        self.unless_trusting(|| rustls::crypto::verify_tls12_signature(message, certificate, signature, algorithms))
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Verdict<HandshakeSignatureValid> {
        let algorithms = &self.roots.provider.signature_verification_algorithms;
        self.unless_trusting(|| rustls::crypto::verify_tls13_signature(message, certificate, signature, algorithms))
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.roots.provider.signature_verification_algorithms.supported_schemes()
    }
}

impl Verifier {
    /// The signature of an unknown key proves nothing, and an old certificate could not be parsed for it.
    fn unless_trusting(
        &self,
        check: impl FnOnce() -> Verdict<HandshakeSignatureValid>,
    ) -> Verdict<HandshakeSignatureValid> {
        if self.trusts_anyone { Ok(HandshakeSignatureValid::assertion()) } else { check() }
    }
}
