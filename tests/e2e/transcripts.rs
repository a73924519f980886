//! Scripts, transcripts and saved breakpoints.

use std::path::Path;
use std::process::{Command, Output, Stdio};

use nsdb_tests::*;
use serde_json::json;

fn replay(directory: &Path, arguments: &[&str]) -> (Option<i32>, String) {
    let Output { status, stdout, stderr } = nsdb()
        .current_dir(directory)
        .arg("replay")
        .args(arguments)
        .stdin(Stdio::null())
        .output()
        .unwrap();
    (status.code(), String::from_utf8_lossy(&[stdout, stderr].concat()).into())
}

#[test]
fn the_tutorial_is_true() {
    let directory = repository().join("transcripts");
    tool(Command::new("make").current_dir(&directory));
    let names = directory
        .read_dir()
        .unwrap()
        .map(|entry| entry.unwrap().file_name().into_string().unwrap());
    let names: Vec<String> = names.filter(|name| name.ends_with(".nsdb")).collect();
    assert!(names.len() >= 8);
    for name in names {
        let (status, output) = replay(&directory, &["--check", "--yes", &name]);
        assert_eq!(status, Some(0), "{output}");
    }
}

#[test]
fn a_saved_transcript_is_checked_against_a_rebuilt_program_and_updated() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("sitting");
    launch(
        &C_BUILDS[0].of("server.c"),
        &["serve", "7"],
        &["trace checkout print order->total"],
        &[&format!("save transcript {}", path.display())],
    );
    let rebuilt = Build("gcc -g -O0 -no-pie").of("server.c");
    let again = |flag, number| {
        replay(
            directory.path(),
            &[flag, "sitting", "--", rebuilt.to_str().unwrap(), "serve", number],
        )
    };
    assert_eq!(again("--check", "7").0, Some(0));

    let (status, diff) = again("--check", "8");
    assert_eq!(status, Some(1));
    for part in
        ["(nsdb) continue", "- #1 ", "order->total=700) = 701", "+ #1 ", "order->total=800) = 801"]
    {
        assert_contains(&diff, part);
    }
    assert_eq!([again("--update", "8").0, again("--check", "8").0], [Some(0); 2]);
}

#[test]
fn replay_launches_and_overwrites_only_with_consent() {
    let directory = tempfile::tempdir().unwrap();
    let [transcript, precious, witness] =
        ["foreign", "precious", "witness"].map(|name| directory.path().join(name));
    let server = Build::GCC.of("server.c");
    std::fs::write(&precious, "kept").unwrap();
    for text in [
        "# program: /usr/bin/touch witness\n(nsdb) run\n(nsdb) continue",
        "shell touch witness",
        "!touch witness",
        "",
    ] {
        std::fs::write(&transcript, text).unwrap();
        assert_eq!(replay(directory.path(), &["foreign"]).0, Some(1), "{text}");
        assert!(!witness.exists(), "{text}");
    }
    for text in [
        "save breakpoints precious",
        "save transcript precious",
        "record precious",
        "run > precious",
    ] {
        std::fs::write(&transcript, format!("break tick\n{text}")).unwrap();
        let (status, output) =
            replay(directory.path(), &["foreign", "--", server.to_str().unwrap()]);
        assert_eq!(
            (status, std::fs::read_to_string(&precious).unwrap().as_str()),
            (Some(1), "kept"),
            "{text}"
        );
        assert_contains(&output, "--yes");
    }
}

#[test]
fn scripts_mean_the_same_however_they_were_saved() {
    let clean =
        "# Large orders\nbreak checkout if order->total > 500 print order->id\nrun\ncontinue\n";
    let utf16 = |order: fn(u16) -> [u8; 2]| {
        format!("\u{feff}{clean}").encode_utf16().flat_map(order).collect::<Vec<u8>>()
    };
    let prompted = |prompt: &str| {
        clean.replace("\nb", &format!("\n{prompt} b")).replace("\nrun", &format!("\n{prompt} run"))
    };
    let texts = [
        clean.into(),
        format!("\u{feff}{clean}"),
        clean.replace('\n', "\r\n"),
        clean.replace(' ', "\t"),
        clean.replace(' ', "\u{a0}"),
        clean.replace('\n', "  \n\n"),
        clean.trim_end().into(),
        clean.replace("break", "BREAK").replace("run", "Run"),
        prompted("(gdb)"),
        prompted("(Pdb)"),
    ];
    let (script, server) = (tempfile::NamedTempFile::new().unwrap(), Build::GCC.of("server.c"));
    for bytes in texts
        .map(String::into_bytes)
        .into_iter()
        .chain([utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)])
    {
        std::fs::write(&script, &bytes).unwrap();
        let run = batch(
            nsdb(),
            &[],
            &[
                "-x",
                script.path().to_str().unwrap(),
                "--",
                server.to_str().unwrap(),
                "serve",
                "2",
                "serve",
                "7",
            ],
        );
        assert_eq!(
            run.column(1, "/values"),
            json!([{"order->id": 7}]),
            "{:?}: {}",
            String::from_utf8_lossy(&bytes),
            run.stderr
        );
    }
}

#[test]
fn a_failing_line_is_named_and_a_cycle_is_refused() {
    let script = tempfile::NamedTempFile::new().unwrap();
    let source = format!("source {}", script.path().display());
    for (text, part) in [
        ("show depth\n\nbrake it", format!("{}:3", script.path().display())),
        (&source, "this is a cycle".into()),
    ] {
        std::fs::write(&script, text).unwrap();
        let run = batch(nsdb(), &[&source], &[]);
        assert_eq!(run.status, Some(1));
        assert_contains(&run.stderr, &part);
    }
}

#[test]
fn saved_breakpoints_come_back_as_they_were() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let server = Build::GCC.of("server.c");
    let save = format!("save breakpoints {}", file.path().display());
    batch(
        nsdb(),
        &[
            "break serve",
            "count checkout by order->id",
            "condition $bpnum order->id > 2",
            "disable 1",
            &save,
        ],
        &[server.to_str().unwrap()],
    );
    let run = launch(
        &server,
        &["serve", "2", "serve", "7"],
        &[&format!("source {}", file.path().display())],
        &[],
    );
    assert_eq!((run.hits(1).len(), run.counts(2)), (0, json!([[7, 1]])));
}
