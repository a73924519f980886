//! Debug information in the forms in which it ships.

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use nsdb_tests::*;
use serde_json::json;
use tempfile::TempDir;

const PROBE: &str =
    "break checkout if order->total > 500 print order->customer->name, order->state, served";

fn probe_with(command: Command, program: &Path, settings: &[&str]) -> Run {
    batch(
        command,
        &[settings, &[PROBE, "run", "continue"]].concat(),
        &["--", program.to_str().unwrap(), "serve", "2", "serve", "7"],
    )
}

#[track_caller]
fn assert_read(run: &Run, form: &str) {
    assert_eq!(
        run.column(1, "/values"),
        json!([{"order->customer->name": "Grace", "order->state": "NEW", "served": 1}]),
        "{form}: {}",
        run.stderr
    );
}

/// Runs `script` beside a copy of a build, where `$SOURCE` is the fixture and `$ID` its build-id.
fn prepared(script: &str) -> (TempDir, PathBuf) {
    let directory = tempfile::tempdir().unwrap();
    let start = "cp \"$BUILT\" server; ID=$(readelf -n server | sed -n 's/.*Build ID: //p')";
    let mut shell = Command::new("bash");
    shell.env("BUILT", Build::GCC.of("server.c")).env("SOURCE", source("server.c"));
    tool(shell.current_dir(&directory).args(["-ec", &format!("{start}; {script}")]));
    let program = directory.path().join("server");
    (directory, program)
}

#[test]
fn every_compiler_and_linker_form_gives_the_same_values() {
    let builds = [
        "gcc -gdwarf-4 -O2",
        "gcc -g -O2 -gz=zlib",
        "gcc -g -O2 -Wl,--compress-debug-sections=zstd",
        "gcc -g -O2 -gsplit-dwarf",
        "gcc -gdwarf-4 -O2 -gsplit-dwarf",
        "clang -g -O2 -gsplit-dwarf",
        "gcc -g -O2 -fdebug-types-section",
        "gcc -gdwarf-4 -O2 -fdebug-types-section",
        "gcc -g -O2 -flto",
        "gcc -g -gdwarf64 -O2",
        "gcc -g -O2 -static",
    ];
    for build in builds {
        assert_read(&probe_with(nsdb(), &Build(build).of("server.c"), &[]), build);
    }
}

#[test]
fn debug_information_is_found_in_other_files() {
    let split = "objcopy --only-keep-debug server server.debug; strip server";
    let scripts = [
        format!("{split}; objcopy --add-gnu-debuglink=server.debug server"),
        format!("{split}; mkdir -p .build-id/${{ID:0:2}}; mv server.debug .build-id/${{ID:0:2}}/${{ID:2}}.debug"),
        "cp server twin; dwz -m shared.debug server twin".into(),
        "gcc -gdwarf-4 -O2 -gsplit-dwarf $SOURCE -o server; dwp -e server; rm *.dwo".into(),
        "clang -g -O2 -gsplit-dwarf -c $SOURCE; clang server.o -o server; llvm-dwp -e server -o server.dwp; rm *.dwo".into(),
    ];
    for script in scripts {
        let (directory, program) = prepared(&script);
        assert_read(
            &probe_with(
                nsdb(),
                &program,
                &[&format!("set debug-file-directory {}", directory.path().display())],
            ),
            &script,
        );
    }
}

#[test]
fn a_missing_or_mismatched_file_is_named() {
    let cases = [
        ("gcc -g -O2 -gsplit-dwarf $SOURCE -o server; rm *.dwo", "server.dwo"),
        (
            "objcopy --only-keep-debug server server.debug; strip -g server; objcopy --add-gnu-debuglink=server.debug server; gcc -g $SOURCE -o server.debug",
            "server.debug",
        ),
    ];
    for (script, name) in cases {
        let (_directory, program) = prepared(script);
        let run = probe_with(nsdb(), &program, &[]);
        assert_eq!(run.status, Some(1), "{script}");
        assert_contains(&run.messages(), name);
    }
}

#[test]
fn without_debug_information_symbols_numbered_arguments_and_casts_work() {
    let mini = "objcopy -g server mini; xz mini; strip server; objcopy --add-section .gnu_debugdata=mini.xz server";
    for script in ["strip -g server", mini] {
        let (_directory, program) = prepared(script);
        let run = launch(
            &program,
            &["serve", "7"],
            &["trace checkout print ((int *)$arg1)[1], (int)$arg2, (int)$retval"],
            &[],
        );
        assert_eq!(
            run.column(1, "/values"),
            json!([{"((int *)$arg1)[1]": 700, "(int)$arg2": 1, "(int)$retval": 701}]),
            "{script}"
        );
    }
}

#[test]
fn debuginfod_is_asked_and_its_answer_kept_in_the_standard_cache() {
    let (directory, program) = prepared(
        "mkdir served; objcopy --only-keep-debug server served/server.debug; strip server",
    );
    // A network of its own keeps the server on loopback, and its port free.
    let script = "ip link set lo up; DEBUGINFOD_URLS= debuginfod -p 8002 -d :memory: -F served &> /dev/null & trap 'kill $!' EXIT; \
        until DEBUGINFOD_CACHE_PATH=$(mktemp -d -p $PWD) debuginfod-find debuginfo ./server &> /dev/null; do kill -0 $!; done; \"$@\"";
    let mut command = clean_command("unshare");
    command
        .args(["--net", "bash", "-ec", script, "-"])
        .arg(nsdb_path())
        .current_dir(&directory)
        .stdin(Stdio::null());
    let cache = directory.path().join("cache");
    let configure = |command: &mut Command| {
        command
            .env("DEBUGINFOD_URLS", "http://127.0.0.1:8002")
            .env("DEBUGINFOD_CACHE_PATH", &cache)
            .env("no_proxy", "127.0.0.1");
    };
    configure(&mut command);
    assert_read(&probe_with(command, &program, &[]), "debuginfod");

    let mut offline = clean_command("unshare");
    configure(offline.args(["--net", "debuginfod-find", "debuginfo"]).arg(&program));
    assert_contains(&tool(&mut offline), cache.to_str().unwrap());
}
