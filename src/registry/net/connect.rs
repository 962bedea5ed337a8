//! Holds back further connections to a TLS host until the first has shown which version of HTTP the host speaks.
//!
//! Without this, a burst of requests opens a connection each, and HTTP/2 then drops all but one.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::task::{Context, Poll};
use std::time::Duration;

use futures_util::future::BoxFuture;
use hyper_util::client::legacy::connect::Connection;
use tower::{BoxError, Service, ServiceExt};

/// What the connection attempts of one pool know about their host.
#[derive(Default)]
pub(super) struct Gate {
    speaks_http1: AtomicBool,
    /// Counts the HTTP/2 connections made, so that an attempt can tell whether one was made while it waited.
    http2_connections: AtomicU64,
    /// Held while a connection is made, unless the host is known to speak HTTP/1.1.
    connecting: tokio::sync::Mutex<()>,
}

/// A connector that passes a [`Gate`] before it lets `inner` connect.
#[derive(Clone)]
pub(super) struct Gated<S> {
    pub(super) gate: Arc<Gate>,
    pub(super) inner: S,
}

impl<S, R> Service<R> for Gated<S>
where
    S: Service<R, Error = BoxError, Response: Connection + Send, Future: Send> + Clone + Send + 'static,
    R: Send + 'static,
{
    type Response = S::Response;
    type Error = BoxError;
    type Future = BoxFuture<'static, Result<S::Response, BoxError>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), BoxError>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: R) -> Self::Future {
        let Self { gate, inner } = self.clone();
        let seen = gate.http2_connections.load(SeqCst);
        Box::pin(async move {
            let guard = gate.connecting.lock().await;
            if gate.speaks_http1.load(SeqCst) {
                drop(guard);
                return inner.oneshot(request).await;
            }
            if gate.http2_connections.load(SeqCst) != seen {
                // An HTTP/2 connection was made while this request waited. The pool races this future against that
                // connection, so the sleep ends only if the connection has closed.
                drop(guard);
                tokio::time::sleep(Duration::from_secs(1)).await;
                return Err("the HTTP/2 connection closed at once".into());
            }
            let connection = inner.oneshot(request).await?;
            if connection.connected().is_negotiated_h2() {
                gate.http2_connections.fetch_add(1, SeqCst);
            } else {
                gate.speaks_http1.store(true, SeqCst);
            }
            Ok(connection)
        })
    }
}
