//! What the end-to-end tests share: building fixtures, and driving nsdb as a user would.

mod bcc;
mod fixture;
mod live;
pub mod oracle;
mod pagers;
mod pristine;
mod run;
mod terminal;

use std::path::{Path, PathBuf};
use std::process::{Child, Command};
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process};

pub use bcc::{assert_bcc, bcc_tool, library_calls};
pub use fixture::{Build, C_BUILDS, CPP_BUILDS, GO_RELEASES, Server, compiler, line_of, source};
pub use live::Live;
pub use pagers::assert_pager_is_not_blocked;
pub use pristine::traces_in;
pub use run::{Run, attach, batch, launch, shape};
pub use terminal::Terminal;

/// How long any one event is waited for. Only a failing test, or an emulated machine, gets near it.
pub const PATIENCE: Duration = Duration::from_secs(120);

pub fn repository() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap()
}

/// `NSDB_BINARY`, or else the one that was built with these tests.
pub fn nsdb_path() -> PathBuf {
    let beside = || {
        std::env::current_exe()
            .unwrap()
            .ancestors()
            .map(|directory| directory.join("nsdb"))
            .find(|path| path.is_file())
    };
    std::env::var_os("NSDB_BINARY")
        .map(PathBuf::from)
        .or_else(beside)
        .expect("nsdb is not built; `tests/run` builds it")
}

/// A command with nothing of the caller's environment that would change what nsdb does.
pub fn clean_command(program: impl AsRef<std::ffi::OsStr>) -> Command {
    assert!(
        rustix::process::geteuid().is_root(),
        "these tests attach real probes, and need root; `tests/run` uses sudo"
    );
    let mut command = Command::new(program);
    for variable in ["SUDO_UID", "SUDO_GID", "DEBUGINFOD_URLS", "NO_COLOR", "LC_ALL", "LC_CTYPE"] {
        command.env_remove(variable);
    }
    command.env("LANG", "C.UTF-8").env("NSDB_HISTORY", "/dev/null");
    command
}

/// With `NSDB_UNMOVED` set, probes stay on the instructions that were asked for.
pub fn nsdb() -> Command {
    let mut command = clean_command(nsdb_path());
    if std::env::var_os("NSDB_UNMOVED").is_some() {
        command.args(["-ex", "set move-probes off"]);
    }
    command
}

/// Runs a helper tool, which must succeed, and gives its output.
pub fn tool(command: &mut Command) -> String {
    let output = command.output().unwrap_or_else(|error| {
        panic!("cannot run {command:?}: {error}; `tests/run` installs what is needed")
    });
    assert!(
        output.status.success(),
        "{command:?} failed: {}",
        String::from_utf8_lossy(&output.stderr)
    );
    String::from_utf8_lossy(&output.stdout).into_owned()
}

/// Waits for a state that no event announces, such as one in `/proc`.
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let start = std::time::Instant::now();
    while !holds() {
        assert!(start.elapsed() < PATIENCE, "it never happened that {what}");
        std::thread::sleep(Duration::from_millis(2));
    }
}

/// Ends an nsdb that is still running, by SIGKILL only if SIGTERM does not.
fn end(nsdb: &mut Child) {
    let start = std::time::Instant::now();
    if let Ok(None) = nsdb.try_wait() {
        let _ = kill_process(Pid::from_child(nsdb), Signal::TERM);
    }
    while matches!(nsdb.try_wait(), Ok(None)) && start.elapsed() < PATIENCE / 8 {
        std::thread::sleep(Duration::from_millis(2));
    }
    let _ = nsdb.kill();
    let _ = nsdb.wait();
}

#[track_caller]
pub fn assert_contains(text: &str, part: &str) {
    assert!(text.contains(part), "expected {part:?} in:\n{text}");
}

/// Optimized code may have lost a value, but must not show another.
#[track_caller]
pub fn assert_unless_optimized_out(
    build: Build,
    value: &serde_json::Value,
    expected: serde_json::Value,
) {
    let is_excused = build.is_optimized() && value["$unavailable"].is_string();
    assert!(*value == expected || is_excused, "{build:?}: {value} is not {expected}");
}

/// nsdb with no capabilities at all. It stays root, so that it can read the checkout.
pub fn without_privileges() -> Command {
    let mut command = clean_command("setpriv");
    command.arg("--bounding-set=-all").arg(nsdb_path());
    command
}
