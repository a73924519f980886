//! Fetching debug files from the servers in `DEBUGINFOD_URLS`, into the cache that gdb shares.

use std::env;
use std::fs::File;
use std::io::Read;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result};

use crate::model::Error;
use crate::monitor::{Monitor, Task};

const CHUNK: u64 = 64 << 10;
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(10);

fn cache_directory() -> Option<PathBuf> {
    let variable = |name| env::var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from);
    let standard = || {
        Some(
            variable("XDG_CACHE_HOME")
                .or_else(|| Some(variable("HOME")?.join(".cache")))?
                .join("debuginfod_client"),
        )
    };
    variable("DEBUGINFOD_CACHE_PATH").or_else(standard)
}

/// `None` if no server is set, or none has the file.
pub fn fetch(build_id: &str, monitor: &dyn Monitor) -> Result<Option<File>> {
    let servers = env::var("DEBUGINFOD_URLS").unwrap_or_default();
    if servers.trim().is_empty() {
        return Ok(None);
    }
    let directory =
        cache_directory().context("there is no home directory for the cache")?.join(build_id);
    let path = directory.join("debuginfo");
    // Other clients note a miss as an empty file.
    if path.metadata().is_ok_and(|cached| cached.len() > 0) {
        return Ok(Some(File::open(path)?));
    }
    let timeout = env::var("DEBUGINFOD_TIMEOUT").ok().and_then(|seconds| seconds.parse().ok());
    let timeout = Some(timeout.map_or(DEFAULT_TIMEOUT, Duration::from_secs));
    // The provider that has a post-quantum key exchange takes over a minute more to build.
    #[expect(deprecated)]
    let provider = rustls::crypto::ring::default_provider();
    let tls =
        ureq::tls::TlsConfig::builder().unversioned_rustls_crypto_provider(provider.into()).build();
    let agent = ureq::Agent::config_builder()
        .tls_config(tls)
        .timeout_connect(timeout)
        .timeout_recv_response(timeout)
        .build()
        .new_agent();
    let mut failure = None;
    for server in servers.split_whitespace().filter(|word| word.contains("://")) {
        let response = match agent
            .get(format!("{}/buildid/{build_id}/debuginfo", server.trim_end_matches('/')))
            .call()
        {
            Ok(response) => response.into_body(),
            Err(ureq::Error::StatusCode(404)) => continue,
            Err(error) => {
                failure = Some(anyhow::Error::new(error).context(server.to_string()));
                continue;
            }
        };
        std::fs::create_dir_all(&directory).with_context(|| directory.display().to_string())?;
        let mut partial = tempfile::NamedTempFile::new_in(&directory)?;
        let progress =
            monitor.begin(Task::DownloadingDebugInfo, response.content_length().unwrap_or(0));
        let (mut body, mut done) = (response.into_reader(), 0);
        while let count @ 1.. = std::io::copy(&mut (&mut body).take(CHUNK), &mut partial)? {
            done += count;
            progress(done);
            anyhow::ensure!(!monitor.is_cancelled(), Error::Cancelled);
        }
        return Ok(Some(partial.persist(path)?));
    }
    failure.map_or(Ok(None), Err)
}
