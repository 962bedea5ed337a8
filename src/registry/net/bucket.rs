//! Reads `s3://` URLs through `object_store`, and sets up the client that `Writer` writes with. The settings come from
//! the `AWS_*` variables.

use std::time::Duration;

use futures_util::{StreamExt, TryStreamExt};
use object_store::aws::{AmazonS3, AmazonS3Builder, AmazonS3ConfigKey as Setting};
use object_store::path::Path;
use object_store::{ClientConfigKey, GetOptions, GetRange, ObjectStore, RetryConfig};
use url::Url;

use super::access::SystemProxy;
use super::{Body, Fault, FaultKind, Reply, Request};
use crate::basics::environment;
use crate::error::{Error, Result};
use crate::registry::address;

/// Two clients for one bucket, which differ in how they retry.
pub(crate) struct Bucket {
    /// The client for downloads. It does not retry, since `Download` does that within the reader's deadline.
    reads: AmazonS3,
    /// The client for `Writer`, which retries by itself.
    pub(crate) writes: AmazonS3,
}

impl Bucket {
    /// Sets up the bucket called `name`. Without credentials, its requests go unsigned.
    pub(super) fn from_env(name: &str, timeout: Duration) -> Result<Self> {
        // This fails only if a provider is installed already.
        let _ = super::tls::crypto_provider().install_default();
        let mut builder = builder_from_env().with_bucket_name(name);
        // Left alone, the library would ask the cloud's metadata address, which hangs elsewhere.
        if !has_credentials(&builder) {
            builder = builder.with_skip_signature(true);
        }
        warn_of_unused_profile();
        let endpoint =
            [Setting::S3Endpoint, Setting::Endpoint].iter().find_map(|setting| builder.get_config_value(setting));
        let mut scheme = "https";
        if let Some(endpoint) = endpoint {
            let url = Url::parse(&endpoint).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
            let url = url.ok_or_else(|| Error::other("AWS_ENDPOINT_URL is not an http or https URL"))?;
            if address::is_loopback(&url) {
                builder = builder.with_allow_http(true);
            }
            if url.scheme() == "http" {
                scheme = "http";
            }
        }
        if let Some(proxy) = SystemProxy::adopted(scheme)
            && builder.get_config_value(&Setting::Client(ClientConfigKey::ProxyUrl)).is_none()
        {
            builder = builder.with_proxy_url(proxy.url).with_proxy_excludes(proxy.except);
        }
        let build = |builder: AmazonS3Builder, max_retries| {
            // The library's own timeout covers the whole body, which a large blob can outlast.
            let builder = builder.with_config(Setting::Client(ClientConfigKey::Timeout), "1h");
            let retry = RetryConfig { max_retries, retry_timeout: timeout, ..RetryConfig::default() };
            builder
                .with_retry(retry)
                .build()
                .map_err(|error| Error::other(format!("s3://{name} cannot be used: {error}")))
        };
        Ok(Self { reads: build(builder.clone(), 0)?, writes: build(builder, 5)? })
    }

    pub(super) async fn open(&self, request: Request<'_>) -> Result<Reply, Fault> {
        let fault = |kind, cause: String| Fault::new(kind, request.url, cause);
        let path = path(request.url).map_err(|error| fault(FaultKind::Final, error.summary()))?;
        let options = GetOptions {
            if_none_match: request.etag.map(str::to_owned),
            range: match request.end {
                Some(end) => Some(GetRange::Bounded(request.offset..end)),
                None => (request.offset > 0).then_some(GetRange::Offset(request.offset)),
            },
            ..GetOptions::default()
        };
        match self.reads.get_opts(&path, options).await {
            Ok(result) => {
                let etag = result.meta.e_tag.clone();
                let position = result.range.start;
                let size = result.meta.size;
                let stream = result.into_stream().map_err(|error| error.to_string()).boxed();
                Ok(Reply::Body(Body { etag, ..Body::part(position, size, stream) }))
            }
            Err(error) if is_miss(&error) => Ok(Reply::NotFound),
            Err(object_store::Error::NotModified { .. }) => Ok(Reply::NotModified),
            Err(error) if is_denial(&error) => Err(fault(FaultKind::Denied, describe(&error))),
            Err(error) => Err(fault(FaultKind::Transient, describe(&error))),
        }
    }
}

fn has_credentials(builder: &AmazonS3Builder) -> bool {
    let is_set = |setting| builder.get_config_value(&setting).is_some();
    is_set(Setting::AccessKeyId)
        || (is_set(Setting::WebIdentityTokenFile) && is_set(Setting::RoleArn))
        || is_set(Setting::ContainerCredentialsRelativeUri)
        || (is_set(Setting::ContainerCredentialsFullUri) && is_set(Setting::ContainerAuthorizationTokenFile))
        || environment::text("MOCHI_S3_INSTANCE_ROLE").as_deref() == Some("1")
}

/// Says that requests go unsigned although the user has credentials for AWS's own tools, if that is so. S3 answers an
/// unsigned request as it does one for a missing object, so nothing else would show it.
pub(crate) fn unused_profile() -> Option<Error> {
    let is_set = |name: &&str| environment::text(name).is_some_and(|value| !value.trim().is_empty());
    if has_credentials(&builder_from_env()) || is_set(&"AWS_SKIP_SIGNATURE") {
        return None;
    }
    let in_home = |file: &&str| std::env::home_dir().is_some_and(|home| home.join(&file[2..]).is_file());
    let by_variable = ["AWS_PROFILE", "AWS_SHARED_CREDENTIALS_FILE", "AWS_CONFIG_FILE"].into_iter().find(is_set);
    let source = by_variable.or_else(|| ["~/.aws/credentials", "~/.aws/config"].into_iter().find(in_home))?;
    Some(Error::other(format!("{source} is not used, so requests to S3 are unsigned and a private bucket looks empty")).hint(
        "run `eval \"$(aws configure export-credentials --format env)\"`, or for a public bucket set AWS_SKIP_SIGNATURE=true",
    ))
}

/// Warns of an [`unused_profile`], once in a process.
pub(crate) fn warn_of_unused_profile() {
    static WARNED: std::sync::Once = std::sync::Once::new();
    if let Some(error) = unused_profile() {
        WARNED.call_once(|| tracing::warn!("{}; {}", error.summary(), error.hints().join("; ")));
    }
}

/// Starts a builder with the settings in the `AWS_*` variables.
fn builder_from_env() -> AmazonS3Builder {
    let mut builder = AmazonS3Builder::new();
    for (name, value) in environment::all() {
        let (Ok(name), Ok(value)) = (name.into_string(), value.into_string()) else { continue };
        // An empty variable counts as unset, since a fork's CI has the secrets' variables and no values for them.
        if name.starts_with("AWS_")
            && !value.trim().is_empty()
            && let Ok(setting) = name.to_ascii_lowercase().parse()
        {
            builder = builder.with_config(setting, value);
        }
    }
    builder
}

/// The key, within its bucket, of the object that an `s3:` URL names.
pub(crate) fn path(url: &Url) -> Result<Path> {
    Path::from_url_path(url.path()).map_err(|error| Error::other(error.to_string()))
}

/// Whether an error means that the object does not exist.
///
/// To a caller who may not list the bucket, S3 answers `AccessDenied` for a missing object. Bad credentials have other
/// error codes.
pub(crate) fn is_miss(error: &object_store::Error) -> bool {
    matches!(error, object_store::Error::NotFound { .. })
        || (is_denial(error) && error.to_string().contains("<Code>AccessDenied</Code>"))
}

pub(crate) fn is_denial(error: &object_store::Error) -> bool {
    matches!(error, object_store::Error::PermissionDenied { .. } | object_store::Error::Unauthenticated { .. })
}

/// Words an error for the user. It leaves out the server's answer, in which S3 repeats the signed request and its
/// session token.
pub(crate) fn describe(error: &object_store::Error) -> String {
    if is_denial(error) {
        return "access denied; check AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY".into();
    }
    error.to_string().split('<').next().unwrap_or_default().trim_end_matches([':', ' ', '\n']).into()
}
