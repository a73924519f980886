//! The debuginfod client against servers that misbehave.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::path::PathBuf;
use std::process::Command;
use std::sync::{Arc, Mutex};

use nsdb_tests::*;
use tempfile::TempDir;

const BUILD_ID: &str = "5eed5eed5eed5eed5eed5eed5eed5eed5eed5eed";

#[derive(Clone, Copy)]
enum Answer {
    File,
    LoginPage,
    Status(u16),
    /// The start of the file, and then nothing until the client leaves.
    Stall,
}

/// A stripped program, an empty cache, and a server that gives the answers that it is told to.
struct Setup {
    directory: TempDir,
    server: String,
    answers: Arc<Mutex<Vec<Answer>>>,
    requests: Arc<Mutex<Vec<String>>>,
}

fn respond(mut stream: TcpStream, answer: Answer, file: &[u8]) {
    let (status, body) = match answer {
        Answer::File | Answer::Stall => (200, file),
        Answer::LoginPage => (200, &b"<html>Sign in</html>"[..]),
        Answer::Status(status) => (status, &b""[..]),
    };
    let _ = write!(stream, "HTTP/1.1 {status} X\r\nContent-Length: {}\r\n\r\n", body.len());
    let _ = match answer {
        Answer::Stall => stream.write_all(&body[..100]).and_then(|()| stream.read_exact(&mut [0])),
        _ => stream.write_all(body),
    };
}

impl Setup {
    fn new() -> Setup {
        let (directory, listener) =
            (tempfile::tempdir().unwrap(), TcpListener::bind("127.0.0.1:0").unwrap());
        let built = Build(&format!("gcc -g -Wl,--build-id=0x{BUILD_ID}")).of("server.c");
        tool(Command::new("strip").arg("-o").arg(directory.path().join("server")).arg(&built));
        let server = listener.local_addr().unwrap().to_string();
        let setup = Setup { directory, server, answers: Arc::default(), requests: Arc::default() };
        let (answers, requests) = (setup.answers.clone(), setup.requests.clone());
        let file = std::fs::read(built).unwrap();
        std::thread::spawn(move || {
            for stream in listener.incoming().flatten() {
                let lines = BufReader::new(&stream).lines().map_while(Result::ok);
                let request: String = lines.take_while(|line| !line.is_empty()).collect();
                let answer = request.contains(BUILD_ID).then(|| {
                    requests.lock().unwrap().push(request.to_lowercase());
                    answers.lock().unwrap().pop()
                });
                respond(stream, answer.flatten().unwrap_or(Answer::Status(404)), &file);
            }
        });
        setup
    }

    fn path(&self, name: &str) -> PathBuf {
        self.directory.path().join(name)
    }

    fn finds_type(&self, answers: &[Answer], variables: &[(&str, &str)]) -> bool {
        *self.answers.lock().unwrap() = answers.iter().rev().copied().collect();
        let mut command = nsdb();
        command
            .env("DEBUGINFOD_URLS", format!("http://{}", self.server))
            .env("DEBUGINFOD_CACHE_PATH", self.path("cache"))
            .env("no_proxy", "127.0.0.1")
            .envs(variables.iter().copied());
        let program = self.path("server");
        batch(command, &["ptype struct order"], &["--", program.to_str().unwrap()]).status
            == Some(0)
    }
}

#[test]
fn only_the_right_file_is_kept_or_taken_from_the_cache() {
    let setup = Setup::new();
    let cached = setup.path(&format!("cache/{BUILD_ID}/debuginfo"));
    assert!(!setup.finds_type(&[Answer::LoginPage], &[]) && !cached.exists());
    std::fs::write(&cached, "<html>Left by another client</html>").unwrap();
    assert!(setup.finds_type(&[Answer::File], &[]));
    assert!(setup.finds_type(&[], &[]));
}

#[test]
fn a_miss_is_remembered_for_as_long_as_the_cache_says() {
    let setup = Setup::new();
    assert!(!setup.finds_type(&[Answer::Status(404)], &[]));
    assert!(!setup.finds_type(&[Answer::File], &[]));
    std::fs::write(setup.path("cache/cache_miss_s"), "0\n").unwrap();
    assert!(setup.finds_type(&[Answer::File], &[]));
}

#[test]
fn the_limits_of_time_size_and_retries_are_kept() {
    let (setup, flaky) = (Setup::new(), [Answer::Status(503), Answer::File]);
    assert!(!setup.finds_type(&[Answer::File], &[("DEBUGINFOD_MAXSIZE", "1000")]));
    assert!(!setup.finds_type(&[Answer::Stall], &[("DEBUGINFOD_TIMEOUT", "1")]));
    assert!(!setup.finds_type(&[Answer::Stall], &[("DEBUGINFOD_MAXTIME", "1")]));
    assert!(!setup.finds_type(&flaky, &[("DEBUGINFOD_RETRY_LIMIT", "0")]));
    assert!(setup.finds_type(&flaky, &[("DEBUGINFOD_TIMEOUT", "0")]));
}

#[test]
fn headers_are_sent_and_a_server_that_needs_signatures_is_not_trusted() {
    let setup = Setup::new();
    let enforcing = format!("ima:enforcing http://{}", setup.server);
    assert!(!setup.finds_type(&[Answer::File], &[("DEBUGINFOD_URLS", &enforcing)]));
    let headers = setup.path("headers");
    std::fs::write(&headers, "X-Team: tracing\n").unwrap();
    let variables = [
        ("DEBUGINFOD_URLS", &*setup.server),
        ("DEBUGINFOD_HEADERS_FILE", headers.to_str().unwrap()),
    ];
    assert!(setup.finds_type(&[Answer::File], &variables));
    assert_contains(&setup.requests.lock().unwrap()[0], "x-team: tracing");
}
