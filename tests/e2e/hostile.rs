//! Input that is wrong, too large, or meant to do harm.

use std::process::{Command, Stdio};

use nsdb_tests::*;
use proptest::prelude::Rng;
use proptest::test_runner::{RngAlgorithm, TestRng};

/// nsdb with a gigabyte of data and twenty seconds of processor time.
fn capped() -> Command {
    let mut command = clean_command("prlimit");
    command.args(["--data=1073741824", "--cpu=20"]).arg(nsdb_path());
    command
}

#[test]
fn what_is_not_a_native_program_is_refused_by_name() {
    let program = std::fs::read(Build::GCC.of("server.c")).unwrap();
    let patched = |at: usize, byte: u8| [&program[..at], &[byte], &program[at + 1..]].concat();
    let cases = [
        (patched(4, 1), "32-bit"),
        (patched(18, 183), "x86-64"),
        (program[..100].to_vec(), "corrupt"),
        (b"#!/bin/sh\n".to_vec(), "script"),
        (Vec::new(), "not an ELF"),
    ];
    let file = tempfile::NamedTempFile::new().unwrap();
    for (bytes, part) in cases {
        std::fs::write(&file, bytes).unwrap();
        let run = batch(nsdb(), &["break main"], &[file.path().to_str().unwrap()]);
        assert_eq!(run.status, Some(1));
        assert_contains(&run.stderr, part);
    }
}

#[test]
fn a_process_that_is_gone_is_said_to_be() {
    let mut target = Server::start(&Build::GCC.of("server.c"), &[]);
    target.finish();
    assert_contains(&attach(target.pid(), &["break tick"]).stderr, "no process");
}

#[test]
fn corrupt_binaries_give_answers_or_errors() {
    let mut random = TestRng::from_seed(RngAlgorithm::ChaCha, &[7; 32]);
    let (file, script) =
        (tempfile::NamedTempFile::new().unwrap(), tempfile::NamedTempFile::new().unwrap());
    let commands = "break inspect\nptype struct everything\ninfo scope values.c:83\ntrace by_value\nprint origin\ninfo functions .\nstack locals\ninfo types\nbreak scaled\n";
    std::fs::write(&script, commands).unwrap();
    let rounds = std::env::var("NSDB_CORRUPT_ROUNDS").map_or(100, |rounds| rounds.parse().unwrap());
    for round in 0..rounds {
        let mut bytes = std::fs::read(C_BUILDS[round % 4].of("values.c")).unwrap();
        for _ in 0..1 + round % 60 {
            let at = random.next_u32() as usize % bytes.len();
            bytes[at] =
                [0, 0xff, random.next_u32() as u8, bytes[at] ^ 1][random.next_u32() as usize % 4];
        }
        std::fs::write(&file, bytes).unwrap();
        let output = capped().arg(file.path()).stdin(script.reopen().unwrap()).output().unwrap();
        let errors = String::from_utf8_lossy(&output.stderr);
        assert!(
            matches!(output.status.code(), Some(0 | 1)) && !errors.contains("panicked"),
            "round {round}, {}: {errors}",
            output.status
        );
    }
}

#[test]
fn each_limit_is_refused_and_the_shell_goes_on() {
    let target = Server::start(&Build::GCC.of("server.c"), &[]);
    let mut shell = Live::spawn(
        capped().args(["--json", "-p", &target.pid().to_string()]).stderr(Stdio::null()),
    );
    let cases = [
        (format!("print {}", "1".repeat(1 << 20)), "longer than"),
        (format!("print {}1{}", "(".repeat(3000), ")".repeat(3000)), "levels deep"),
        (format!("print 1{}", "+1".repeat(3000)), "operators"),
        (format!("count tick by n{}", ", label".repeat(100)), "key"),
        ("set string-size 999999999999".into(), "string-size"),
        ("set depth 4000".into(), "depth"),
        ("break /(a{1000}){1000}/".into(), "limit"),
    ];
    for (command, part) in cases {
        assert_contains(shell.attempt(&command).only("error")["message"].as_str().unwrap(), part);
    }
    assert_eq!(shell.run("print greeting").printed()[0], "hello");
}

#[test]
fn a_targets_strings_stay_text_in_every_output() {
    let label = "\x1b[2J<a>\n=1\u{202e}";
    let directory = tempfile::tempdir().unwrap();
    let mut command = nsdb();
    command.current_dir(&directory).arg("--batch");
    for line in [
        "break tick",
        "dprintf tick,\"%s\",label",
        "count tick by label, $comm",
        "run",
        "continue",
        "report",
        "print label",
        "save transcript sitting",
    ] {
        command.args(["-ex", line]);
    }
    let screen = tool(command.arg("--").arg(Build::GCC.of("server.c")).args(["label", label]));
    for text in [screen, std::fs::read_to_string(directory.path().join("sitting")).unwrap()] {
        let text: Vec<&str> = text.lines().filter(|line| !line.starts_with("# program")).collect();
        assert!(
            text.iter().all(|line| !line.contains(['\x1b', '\u{202e}']) && !line.starts_with('=')),
            "{text:?}"
        );
        assert!(text.iter().filter(|line| line.contains("[2J<a>\\n=1")).count() >= 4, "{text:?}");
    }
    let run = batch(
        nsdb(),
        &["break tick", "run", "continue"],
        &["--", Build::GCC.of("server.c").to_str().unwrap(), "label", label],
    );
    assert_eq!(
        (&run.hits(1)[0]["values"]["label"], &run.hits(1)[0]["comm"]),
        (&label.into(), &label.into())
    );
}

#[test]
fn a_symbols_name_stays_text_in_a_flame_graph() {
    let directory = tempfile::tempdir().unwrap();
    let [program, graph] = ["server", "graph.svg"].map(|name| directory.path().join(name));
    tool(
        Command::new("objcopy")
            .args(["-g", "--redefine-sym", "serve=<script>\x1b;x"])
            .arg(Build::GCC.of("server.c"))
            .arg(&program),
    );
    launch(
        &program,
        &["serve", "1"],
        &["stack checkout"],
        &[&format!("save flamegraph 1 {}", graph.display())],
    );
    let svg = std::fs::read_to_string(graph).unwrap();
    assert!(svg.contains("<title>&lt;script&gt;") && !svg.contains('\x1b'), "{svg}");
}

#[test]
fn types_that_contain_themselves_give_answers_or_errors() {
    let assembly =
        tool(Command::new("gcc").args(["-g", "-S", "-dA", "-o", "-"]).arg(source("values.c")));
    let directory = tempfile::tempdir().unwrap();
    let [file, program] = ["cyclic.s", "cyclic"].map(|name| directory.path().join(name));
    let entry = regex::Regex::new(r"\(DIE \((0x\w+)\) DW_TAG_(\w+)\)").unwrap();
    for tag in [
        "typedef",
        "const_type",
        "pointer_type",
        "array_type",
        "structure_type",
        "subroutine_type",
        "enumeration_type",
    ] {
        let mut owner = None;
        let redirect = |line: &str| {
            if let Some(found) = entry.captures(line).filter(|found| &found[2] != "member") {
                owner = (&found[2] == tag).then(|| found[1].to_string());
            }
            owner
                .as_ref()
                .filter(|_| line.ends_with("# DW_AT_type"))
                .map_or(format!("{line}\n"), |own| format!(".long {own}\n"))
        };
        let cyclic: String = assembly.lines().map(redirect).collect();
        assert_ne!(cyclic, assembly, "{tag}");
        std::fs::write(&file, cyclic).unwrap();
        tool(Command::new("gcc").arg(&file).arg("-o").arg(&program));
        let commands = [
            "break inspect",
            "trace by_value",
            "run",
            "continue",
            "bt full",
            "ptype struct everything",
        ];
        let run = batch(capped(), &commands, &[program.to_str().unwrap()]);
        assert!(
            run.hits(1).len() == 1 || run.status == Some(1),
            "{tag}: {:?} {}",
            run.status,
            run.stderr
        );
    }
}

#[test]
fn a_file_outside_the_targets_root_is_not_shown_as_its_source() {
    let hide = "mount -t tmpfs empty \"$1\"; exec \"$2\"";
    let mut command = clean_command("unshare");
    let target = Server::spawn(
        command
            .args(["--mount", "sh", "-ec", hide, "-"])
            .arg(source(""))
            .arg(Build::GCC.of("server.c")),
    );
    let run = attach(target.pid(), &["list checkout"]);
    assert_eq!(run.status, Some(1), "{}", run.messages());
    assert_contains(&run.stderr, "server.c");
}
