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
