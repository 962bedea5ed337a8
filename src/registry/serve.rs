//! Serves a registry folder over HTTP/1.1 and cleartext HTTP/2.

use std::path::{Path, PathBuf};

use axum::body::Body;
use axum::extract::Request;
use axum::http::{HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::serve::ListenerExt;
use tokio::net::TcpListener;
use tower::ServiceExt;
use tower_http::services::ServeFile;

use super::layout;
use crate::basics::digest::Blake3;
use crate::error::Result;

/// Answers requests on `listener` with the files in `folder`, until the future is dropped.
pub(crate) async fn serve(listener: TcpListener, folder: &Path) -> Result<()> {
    let folder = fs_err::canonicalize(folder)?;
    // Cleartext has no ALPN, so a client learns from an `Alt-Svc` header that it may use HTTP/2.
    let offer = HeaderValue::from_str(&format!("h2c=\":{}\"", listener.local_addr()?.port())).ok();
    let router = axum::Router::new().fallback(async move |request: Request| {
        let method = request.method().clone();
        let path = request.uri().path().to_owned();
        let mut response = respond(&folder, request).await;
        if let Some(offer) = offer {
            response.headers_mut().insert(header::ALT_SVC, offer);
        }
        tracing::debug!("{method} {path} {}", response.status().as_u16());
        response
    });
    let listener = listener.tap_io(|stream| {
        let _ = stream.set_nodelay(true);
    });
    Ok(axum::serve(listener, router).await?)
}

/// Answers one request. A file that is named by its content may be cached for good, and any other must be revalidated.
async fn respond(folder: &Path, request: Request) -> Response {
    let Some((path, file)) = locate(folder, request.uri().path()).await else {
        return StatusCode::NOT_FOUND.into_response();
    };
    let Ok(response) = ServeFile::new(file).oneshot(request).await;
    let mut response = response.map(Body::new);
    let is_served = response.status().is_success() || response.status() == StatusCode::NOT_MODIFIED;
    let caching =
        if is_served && layout::is_immutable(&path) { "public, max-age=31536000, immutable" } else { "no-cache" };
    response.headers_mut().insert(header::CACHE_CONTROL, HeaderValue::from_static(caching));
    response
}

/// Finds the file that a request's path names, and returns its path in the registry and its path on disk. Dot-files and
/// links out of the folder are not served.
async fn locate(folder: &Path, request: &str) -> Option<(String, PathBuf)> {
    let path = percent_encoding::percent_decode_str(request.strip_prefix('/')?).decode_utf8().ok()?;
    if path.split('/').any(|name| name.starts_with('.') || !crate::plan::path::is_component(name)) {
        return None;
    }
    // A blob may also be asked for as `blobs/<blake3>`, without the folders that it is sharded into.
    let path = match path.split_once('/').map(|(top, rest)| (top, rest.parse::<Blake3>())) {
        Some((layout::BLOBS, Ok(hash))) => layout::blob(hash),
        _ => path.into_owned(),
    };
    let file = tokio::fs::canonicalize(folder.join(&path)).await.ok()?;
    (file.starts_with(folder) && file.is_file()).then_some((path, file))
}
