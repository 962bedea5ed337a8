//! `--pprof`: CPU profiles at Go's route, `/debug/pprof/profile?seconds=N`.

use std::net::Ipv4Addr;
use std::time::Duration;

use axum::http::{StatusCode, Uri};
use pprof::protos::Message;

use crate::error::{Error, Result};
use crate::install::Context;

pub(super) fn port(text: &str) -> Result<u16, &'static str> {
    let port = text.strip_prefix("127.0.0.1").or(text.strip_prefix("localhost")).unwrap_or(text);
    port.trim_start_matches(':').parse().map_err(|_| "write it like :6060; profiles are served on loopback only")
}

pub(super) fn serve(port: u16, context: &Context) -> Result<()> {
    let runtime = context.runtime()?;
    let listener = runtime.block_on(tokio::net::TcpListener::bind((Ipv4Addr::LOCALHOST, port))).map_err(|error| {
        Error::other(format!("cannot serve profiles on port {port}: {error}")).hint("give `--pprof` another port")
    })?;
    tracing::info!("CPU profiles are at http://{}/debug/pprof/profile?seconds=10", listener.local_addr()?);
    let profile = async |uri: Uri| {
        let seconds =
            uri.query().unwrap_or_default().split('&').find_map(|pair| pair.strip_prefix("seconds=")?.parse().ok());
        let recorded = tokio::task::spawn_blocking(move || record(seconds.unwrap_or(30).min(600))).await;
        recorded.map_err(|error| error.to_string()).flatten().map_err(|why| (StatusCode::SERVICE_UNAVAILABLE, why))
    };
    let router = axum::Router::new().route("/debug/pprof/profile", axum::routing::get(profile));
    runtime.spawn(async move { axum::serve(listener, router).await });
    Ok(())
}

fn record(seconds: u64) -> Result<Vec<u8>, String> {
    // Unwinding from a signal that lands in these can deadlock.
    let builder =
        pprof::ProfilerGuardBuilder::default().frequency(997).blocklist(&["libc", "libgcc", "pthread", "vdso"]);
    let guard = builder.build().map_err(|error| error.to_string())?;
    std::thread::sleep(Duration::from_secs(seconds));
    let profile = guard.report().build().and_then(|report| report.pprof()).map_err(|error| error.to_string())?;
    profile.write_to_bytes().map_err(|error| error.to_string())
}
