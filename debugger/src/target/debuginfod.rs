//! Fetching debug files from the servers in `DEBUGINFOD_URLS`, into the cache that gdb shares.
//!
//! The variables and the cache follow debuginfod-client-config(7).

use std::env;
use std::fs::{DirBuilder, File};
use std::io::{Read, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::mpsc::{Receiver, RecvTimeoutError, SyncSender, sync_channel};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use nsdb_dwarf::Elf;
use tempfile::NamedTempFile;

use crate::model::Error;
use crate::monitor::{Monitor, Task};

const CHUNK: usize = 64 << 10;
/// A server that sends less than this within the timeout is skipped.
const LEAST_PROGRESS: u64 = 100 << 10;
const DEFAULT_TIMEOUT_SECONDS: u64 = 90;
const DEFAULT_RETRIES: u64 = 2;
const DEFAULT_MISS_SECONDS: u64 = 600;
const CANCEL_CHECK: Duration = Duration::from_millis(50);

struct Config {
    timeout: Option<Duration>,
    max_time: Option<Duration>,
    max_size: Option<u64>,
    retries: u64,
    headers: Vec<(String, String)>,
}

impl Config {
    fn from_environment() -> Config {
        let number = |name| Some(env::var(name).ok()?.trim().parse::<i64>().ok()?.max(0) as u64);
        let limit = |name, default| Some(number(name).unwrap_or(default)).filter(|n| *n > 0);
        let max_size = limit("DEBUGINFOD_MAXSIZE", 0);
        let listed = env::var_os("DEBUGINFOD_HEADERS_FILE")
            .and_then(|path| std::fs::read_to_string(path).ok())
            .unwrap_or_default();
        let headers = listed
            .lines()
            .filter_map(|line| line.split_once(':'))
            .map(|(name, value)| (name.trim().into(), value.trim().into()))
            .chain(max_size.map(|size| ("X-DEBUGINFOD-MAXSIZE".into(), size.to_string())));
        Config {
            timeout: limit("DEBUGINFOD_TIMEOUT", DEFAULT_TIMEOUT_SECONDS).map(Duration::from_secs),
            max_time: limit("DEBUGINFOD_MAXTIME", 0).map(Duration::from_secs),
            max_size,
            retries: number("DEBUGINFOD_RETRY_LIMIT").unwrap_or(DEFAULT_RETRIES),
            headers: headers.collect(),
        }
    }
}

fn cache_directory() -> Option<PathBuf> {
    let variable = |name| env::var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from);
    let in_home = |name| Some(variable("HOME")?.join(name));
    let deprecated = || in_home(".debuginfod_client_cache").filter(|path| path.is_dir());
    let standard = || {
        Some(variable("XDG_CACHE_HOME").or_else(|| in_home(".cache"))?.join("debuginfod_client"))
    };
    variable("DEBUGINFOD_CACHE_PATH").or_else(deprecated).or_else(standard)
}

/// Clients note that no server had a file by leaving an empty one.
fn is_recent_miss(file: &File, cache: &Path) -> bool {
    let stated = std::fs::read_to_string(cache.join("cache_miss_s")).ok();
    let seconds = stated.and_then(|text| text.trim().parse().ok()).unwrap_or(DEFAULT_MISS_SECONDS);
    let empty = file.metadata().ok().filter(|status| status.len() == 0);
    let age = empty.and_then(|status| status.modified().ok()?.elapsed().ok());
    age.is_some_and(|age| age < Duration::from_secs(seconds))
}

fn has_build_id(file: &File, build_id: &str) -> bool {
    let own = Elf::open(file).ok().and_then(|elf| elf.build_id());
    own.is_some_and(|id| {
        id.iter().map(|byte| format!("{byte:02x}")).collect::<String>() == build_id
    })
}

/// Each server's prefix for build-ids, and whether its files must have an IMA signature.
fn servers(urls: &str) -> Vec<(String, bool)> {
    let (mut servers, mut needs_signature) = (Vec::new(), false);
    for word in urls.split_whitespace() {
        if let Some(policy) = word.strip_prefix("ima:") {
            needs_signature = policy == "enforcing";
            continue;
        }
        let scheme = if word.contains("://") { "" } else { "http://" };
        let base = word.trim_end_matches('/').trim_end_matches("/buildid");
        let server = (format!("{scheme}{base}/buildid"), needs_signature);
        servers.extend((!servers.contains(&server)).then_some(server));
    }
    servers
}

enum Transfer {
    /// With the file's size, if the server states it.
    Started(Option<u64>),
    Data(Vec<u8>),
    Finished,
    NotFound,
    Failed(ureq::Error),
}

/// Runs until the file ends or nobody listens.
fn transfer(
    url: &str,
    headers: &[(String, String)],
    to: &SyncSender<Transfer>,
) -> Result<(), ureq::Error> {
    let (size, mut body): (_, Box<dyn Read>) = match url.strip_prefix("file://") {
        Some(path) if !Path::new(path).is_file() => return Err(ureq::Error::StatusCode(404)),
        Some(path) => (None, Box::new(File::open(path)?)),
        None => {
            // The provider that has a post-quantum key exchange takes over a minute more to build.
            #[expect(deprecated)]
            let provider = rustls::crypto::ring::default_provider();
            let tls =
                ureq::tls::TlsConfig::builder().unversioned_rustls_crypto_provider(provider.into());
            let agent = ureq::Agent::config_builder().tls_config(tls.build()).build().new_agent();
            let request = headers
                .iter()
                .fold(agent.get(url), |request, (name, value)| request.header(name, value));
            let body = request.call()?.into_body();
            (body.content_length(), Box::new(body.into_reader()))
        }
    };
    let (mut next, mut buffer) = (Transfer::Started(size), vec![0; CHUNK]);
    while !matches!(next, Transfer::Finished) && to.send(next).is_ok() {
        next = match body.read(&mut buffer)? {
            0 => Transfer::Finished,
            count => Transfer::Data(buffer[..count].to_vec()),
        };
    }
    Ok(())
}

/// A thread does the reading, so that a server which stalls can be left, or the wait cancelled.
fn start_transfer(url: &str, config: &Config) -> Result<Receiver<Transfer>> {
    let (sender, receiver) = sync_channel(4);
    let (url, headers) = (url.to_string(), config.headers.clone());
    std::thread::Builder::new().spawn(move || {
        drop(sender.send(match transfer(&url, &headers, &sender) {
            Ok(()) => Transfer::Finished,
            Err(ureq::Error::StatusCode(404)) => Transfer::NotFound,
            Err(error) => Transfer::Failed(error),
        }))
    })?;
    Ok(receiver)
}

fn new_file_in(directory: &Path) -> Result<NamedTempFile> {
    let made = DirBuilder::new().recursive(true).mode(0o700).create(directory);
    made.and_then(|()| NamedTempFile::new_in(directory))
        .with_context(|| directory.display().to_string())
}

/// `None` if the server does not have it.
fn download(
    url: &str,
    directory: &Path,
    config: &Config,
    monitor: &dyn Monitor,
) -> Result<Option<NamedTempFile>> {
    let (transfer, mut file) = (start_transfer(url, config)?, new_file_in(directory)?);
    let (start, mut progress, mut done) = (Instant::now(), None, 0);
    let (mut window_start, mut done_before_window) = (start, 0);
    let is_over = |since: Instant, limit: Option<Duration>| {
        limit.is_some_and(|limit| since.elapsed() > limit)
    };
    let check_size = |size: u64| {
        ensure!(config.max_size.is_none_or(|most| size <= most), "it exceeds DEBUGINFOD_MAXSIZE");
        Ok(())
    };
    loop {
        ensure!(!monitor.is_cancelled(), Error::Cancelled);
        ensure!(!is_over(start, config.max_time), "it takes longer than DEBUGINFOD_MAXTIME");
        ensure!(!is_over(window_start, config.timeout), "it stalled for DEBUGINFOD_TIMEOUT");
        match transfer.recv_timeout(CANCEL_CHECK) {
            Ok(Transfer::Started(size)) => {
                check_size(size.unwrap_or(0))?;
                progress = Some(monitor.begin(Task::DownloadingDebugInfo, size.unwrap_or(0)));
            }
            Ok(Transfer::Data(bytes)) => {
                done += bytes.len() as u64;
                check_size(done)?;
                file.write_all(&bytes)?;
                progress.iter().for_each(|advance| advance(done));
                if done - done_before_window >= LEAST_PROGRESS {
                    (window_start, done_before_window) = (Instant::now(), done);
                }
            }
            Ok(Transfer::Finished) => return Ok(Some(file)),
            Ok(Transfer::NotFound) => return Ok(None),
            Ok(Transfer::Failed(error)) => return Err(error.into()),
            Err(RecvTimeoutError::Timeout) => {}
            Err(RecvTimeoutError::Disconnected) => bail!("the transfer was broken off"),
        }
    }
}

/// `None` if no server is set, or none has the file.
pub fn fetch(build_id: &str, monitor: &dyn Monitor) -> Result<Option<File>> {
    let servers = servers(&env::var("DEBUGINFOD_URLS").unwrap_or_default());
    if servers.is_empty() {
        return Ok(None);
    }
    let cache = cache_directory().context("there is no home directory for the cache")?;
    let directory = cache.join(build_id);
    let path = directory.join("debuginfo");
    match path.is_file().then(|| File::open(&path)) {
        Some(Ok(cached)) if has_build_id(&cached, build_id) => return Ok(Some(cached)),
        Some(Ok(cached)) if is_recent_miss(&cached, &cache) => return Ok(None),
        _ => {}
    }
    let config = Config::from_environment();
    let ask = |server: &str, needs_signature: bool| {
        ensure!(!needs_signature, "`ima:enforcing` wants a signature, which nsdb cannot verify");
        let attempt =
            || download(&format!("{server}/{build_id}/debuginfo"), &directory, &config, monitor);
        let (mut answer, mut retries) = (attempt(), 0..config.retries);
        while answer.as_ref().is_err_and(|error| error.is::<ureq::Error>())
            && retries.next().is_some()
        {
            answer = attempt();
        }
        // A proxy's login page comes with status 200 too.
        let answer = answer?;
        ensure!(
            answer.as_ref().is_none_or(|file| has_build_id(file.as_file(), build_id)),
            "its answer is not that debug file"
        );
        Ok(answer)
    };
    let mut failure = None;
    for (server, needs_signature) in &servers {
        match ask(server, *needs_signature) {
            Ok(Some(file)) => return Ok(Some(file.persist(path)?)),
            Ok(None) => {}
            Err(error) if monitor.is_cancelled() => return Err(error),
            Err(error) => failure = Some(error.context(server.clone())),
        }
    }
    match failure {
        Some(failure) => Err(failure),
        None => Ok(new_file_in(&directory)?.persist(path).map(|_| None)?),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn servers_are_written_in_several_ways() {
        let urls = "https://a/ b:8002 ima:enforcing http://c/buildid ima:ignore https://a";
        let expected = [
            ("https://a/buildid", false),
            ("http://b:8002/buildid", false),
            ("http://c/buildid", true),
        ];
        assert_eq!(servers(urls), expected.map(|(url, signed)| (url.to_string(), signed)));
    }
}
