//! `record` and `nsdb open`.

use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use nsdb_tests::*;
use serde_json::json;

fn record(path: &Path) {
    let probes =
        [&format!("record {}", path.display()), "break checkout", "count serve by number % 2"];
    launch(&C_BUILDS[0].of("server.c"), &["serve", "2", "serve", "7", "serve", "8"], &probes, &[]);
}

fn open(path: &Path, commands: &[&str]) -> Run {
    let mut command = without_privileges();
    command.arg("open").arg(path);
    batch(command, commands, &[])
}

fn assert_whole(path: &Path) {
    let run = open(
        path,
        &[
            "hit 2",
            "print order->customer->name",
            "print order->total * 2",
            "bt",
            "up",
            "print number",
            "report 2",
            "count checkout by order->id if order->total > 500",
            "hist checkout order->total",
        ],
    );
    assert_eq!(run.status, Some(0), "{}", run.stderr);
    assert_eq!(run.printed(), json!(["Grace", 1400, 7]));
    assert_eq!(Run::functions(run.only("backtrace"))[..3], ["checkout", "serve", "act"]);
    assert_eq!((run.counts(2), run.counts(3)), (json!([[0, 2], [1, 1]]), json!([[7, 1], [8, 1]])));
    assert_eq!(run.only("hist")["groups"][0]["sum"], 1700);
}

#[test]
fn a_recording_is_private_and_opens_without_privileges() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("incident");
    record(&path);
    assert_eq!(path.metadata().unwrap().permissions().mode() & 0o777, 0o600);
    assert_whole(&path);
}

#[test]
fn the_first_version_of_the_format_still_opens() {
    assert_whole(&source("version-1.rec"));
}

#[test]
fn a_recording_that_was_cut_opens_up_to_its_last_whole_record() {
    let bytes = std::fs::read(source("version-1.rec")).unwrap();
    let cut = tempfile::NamedTempFile::new().unwrap();
    let hits = |length: usize| {
        std::fs::write(&cut, &bytes[..length]).unwrap();
        (1..=3)
            .take_while(|number| open(cut.path(), &[&format!("hit {number}")]).status == Some(0))
            .count()
    };
    let found: Vec<usize> = (1..=12).map(|part| hits(bytes.len() * part / 12 - 1)).collect();
    assert!(found.is_sorted() && (1..=3).all(|count| found.contains(&count)), "{found:?}");
}

#[test]
fn a_recording_survives_the_death_of_nsdb() {
    let (mut target, file) =
        (Server::start(&Build::GCC.of("server.c"), &[]), tempfile::NamedTempFile::new().unwrap());
    let mut shell = Live::attach(target.pid());
    shell.run(&format!("record {}\nbreak checkout", file.path().display()));
    target.ask("serve 4");
    shell.next("hit");
    shell.run("info hits");
    drop(shell);
    assert_eq!(open(file.path(), &["print order->id"]).printed(), json!([4]));
}

#[test]
fn other_files_and_later_versions_are_refused_by_name() {
    let file = tempfile::NamedTempFile::new().unwrap();
    for (bytes, part) in [
        (&b"hello, this is no recording"[..], "not an nsdb recording"),
        (b"nsdb record\n\x63\0\0\0", "version 99"),
    ] {
        std::fs::write(&file, bytes).unwrap();
        assert_contains(&open(file.path(), &["info hits"]).stderr, part);
    }
}

#[test]
fn no_file_of_another_kind_is_written_over() {
    let directory = tempfile::tempdir().unwrap();
    let [notes, binary, recording, fifo] =
        ["notes", "binary", "recording", "fifo"].map(|name| directory.path().join(name));
    let program = Build::GCC.of("server.c");
    std::fs::write(&notes, "todo\n").unwrap();
    std::fs::copy(&program, &binary).unwrap();
    record(&recording);
    record(&recording);
    tool(std::process::Command::new("mkfifo").arg(&fifo));
    let state = || {
        [&notes, &binary, &recording]
            .map(|path| (std::fs::read(path).unwrap(), path.metadata().unwrap().permissions()))
    };
    let link = directory.path().join("link");
    std::os::unix::fs::symlink(&notes, &link).unwrap();
    let before = state();
    let writers = ["save breakpoints", "save transcript", "run >"];
    let text_over =
        [&binary, &recording, &fifo].into_iter().flat_map(|path| writers.map(|own| (own, path)));
    for (writer, path) in
        [&notes, &binary, &fifo, &link].map(|path| ("record", path)).into_iter().chain(text_over)
    {
        let command = format!("{writer} {}", path.display());
        let run = batch(nsdb(), &["break checkout", &command], &["--", program.to_str().unwrap()]);
        assert_eq!(run.status, Some(1), "{command}");
        assert_contains(&run.messages(), &format!("cannot write {}", path.display()));
    }
    let output =
        nsdb().arg("open").arg(&recording).args(["--batch", "--output"]).arg(&recording).output();
    assert_eq!(output.unwrap().status.code(), Some(1));
    assert_eq!(open(&recording, &[&format!("record {}", recording.display())]).status, Some(1));
    assert!(before == state());
}

#[test]
fn a_device_or_a_file_of_the_kernels_is_not_recorded_to() {
    let program = Build::GCC.of("server.c");
    // Writing to either would touch nothing but nsdb itself.
    for (path, status) in [("/proc/self/comm", 1), ("/dev/ptmx", 1), ("/dev/null", 0)] {
        let run = batch(nsdb(), &[&format!("record {path}")], &[program.to_str().unwrap()]);
        assert_eq!(run.status, Some(status), "{path}");
        assert_eq!(run.messages().contains("it is a device or a file"), status == 1, "{path}");
    }
}

#[test]
fn an_aggregate_over_hits_that_are_not_all_there_is_approximate() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let start = format!("record {}", file.path().display());
    let probes = [&start, "break checkout if 100 / (order->id - 7) != 1", "break serve"];
    launch(&C_BUILDS[0].of("server.c"), &["serve", "2", "serve", "7"], &probes, &[]);
    let commands = ["count checkout", "hist checkout order->id", "stack checkout", "count serve"];
    let run = open(file.path(), &commands);
    for report in [run.of("count")[0], run.only("hist"), run.only("stacks")] {
        assert_contains(&report["approximate"].to_string(), "probe 1 lost 1 of its hits");
    }
    assert!(run.of("count")[1].get("approximate").is_none());

    launch(&Build::GCC.of("miscounted.c"), &[], &[&start, "break hoisted"], &[]);
    assert_contains(&open(file.path(), &["count hoisted"]).only("count").to_string(), "inlined");
}

#[test]
fn a_gap_makes_a_recordings_counts_approximate() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let mut target = Server::start(&C_BUILDS[0].of("server.c"), &[]);
    let mut shell = Live::attach(target.pid());
    let start = format!("record {}", file.path().display());
    for command in [&start, "break checkout", "count serve", "disable 1", "enable 1"] {
        shell.run(command);
    }
    target.ask("serve 1");
    shell.run("record stop");
    let run = open(file.path(), &["count checkout", "report 2", "info breakpoints"]);
    let [queried, whole] = run.of("count")[..] else { panic!("{}", run.messages()) };
    assert_contains(&queried["approximate"].to_string(), "probe 1 missed hits");
    assert!(whole.get("approximate").is_none(), "{whole}");
    assert_contains(&run.messages(), "approximate: probe 1: probe 1 missed hits");
}

#[test]
fn a_recorded_aggregate_is_listed_with_its_hits() {
    let listing = open(&source("version-1.rec"), &["info breakpoints"]).messages();
    let row = listing.lines().find(|line| line.contains("count serve")).unwrap();
    assert_eq!(row.split_whitespace().nth(1), Some("3"));
}
