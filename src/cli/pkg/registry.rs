//! `mochi pkg registry` makes an empty registry in a folder, or serves such a folder over HTTP.

use std::net::{IpAddr, Ipv4Addr};
use std::path::PathBuf;

use crate::cli::output;
use crate::error::{Error, Result};
use crate::install::Context;
use crate::registry::{layout, serve};

/// Make or serve a registry, which is a folder of static files
#[derive(clap::Subcommand)]
pub(in crate::cli) enum Command {
    /// Make an empty registry
    Init {
        #[arg(default_value = ".", value_name = "DIR")]
        folder: PathBuf,
    },
    /// Serve a registry over HTTP/1.1 and HTTP/2, and print its URL
    Serve {
        #[arg(default_value = ".", value_name = "DIR")]
        folder: PathBuf,
        /// The address to listen on; other machines need a TLS proxy in front
        #[arg(long, default_value_t = Ipv4Addr::LOCALHOST.into())]
        host: IpAddr,
        /// 0 takes any free port
        #[arg(long, default_value_t = 5757)]
        port: u16,
    },
}

pub(super) fn run(command: Command, context: &Context) -> Result<()> {
    match command {
        Command::Init { folder } => {
            let folder = context.cwd.join(folder);
            fs_err::create_dir_all(folder.join(layout::BLOBS))?;
            let folder = crate::platform::canonicalize(&folder)?;
            tracing::info!("the registry is ready; publish with `mochi pkg publish --registry {}`", folder.display());
            Ok(())
        }
        Command::Serve { folder, host, port } => {
            let folder = context.cwd.join(folder);
            if !folder.is_dir() {
                return Err(Error::other(format!("there is no folder {}", folder.display()))
                    .hint("make one with `mochi pkg registry init`"));
            }
            crate::platform::raise_open_file_limit();
            context.runtime()?.block_on(async {
                let listener = tokio::net::TcpListener::bind((host, port)).await;
                let listener = listener.map_err(|error| {
                    Error::other(format!("cannot listen on {host} port {port}: {error}"))
                        .hint("choose another with `--port`")
                })?;
                output::lines([format!("http://{}/", listener.local_addr()?)])?;
                serve::serve(listener, &folder).await
            })
        }
    }
}
