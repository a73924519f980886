//! Stacks counted in the kernel, and backtraces from a hit's copy.

use nsdb_tests::*;
use serde_json::{Value, json};

use crate::hazards::server;

/// Whether `functions` has each of `expected`, in order.
fn passes_through(functions: &[&str], expected: &[&str]) -> bool {
    let mut rest = functions.iter();
    expected.iter().all(|wanted| rest.any(|function| function.contains(wanted)))
}

#[test]
fn stacks_are_right_without_frame_pointers_and_after_the_target_exits() {
    let paths: [(&str, u64, &[&str]); 5] = [
        ("n > 0", 3, &["leaf", "inlined", "middle", "main"]),
        ("n == -1", 1, &["leaf", "descend", "descend", "descend", "descend", "main"]),
        ("n == -2", 1, &["leaf", "realigned", "main"]),
        ("n == -3", 1, &["leaf", "compare", "qsort", "main"]),
        ("n == -4", 1, &["leaf", "on_signal", "<signal handler called>", "raise", "main"]),
    ];
    let probes: Vec<String> = paths
        .iter()
        .flat_map(|(condition, ..)| {
            [format!("stack leaf if {condition}"), format!("tbreak leaf if {condition}")]
        })
        .collect();
    let afterwards: Vec<String> =
        [1, 5, 2, 3, 4].iter().flat_map(|seq| [format!("hit {seq}"), "bt".into()]).collect();
    for build in C_BUILDS {
        let [probes, afterwards] = [&probes, &afterwards]
            .map(|lines| lines.iter().map(String::as_str).collect::<Vec<_>>());
        let run = launch(&build.of("stacks.c"), &[], &probes, &afterwards);
        for (index, (condition, count, expected)) in paths.iter().enumerate() {
            let (rows, backtrace) =
                (run.of("stacks")[index]["rows"].as_array().unwrap(), run.of("backtrace")[index]);
            let (counted, copied) = (Run::functions(&rows[0]), Run::functions(backtrace));
            assert!(
                passes_through(&counted, expected) && counted.last() == Some(&"_start"),
                "{build:?} {condition}: {counted:?}"
            );
            assert_eq!(counted[..copied.len()], copied, "{build:?} {condition}");
            assert_eq!(
                (copied.last(), &rows[0]["cut"], &backtrace["cut"]),
                (Some(&"main"), &Value::Null, &Value::Null),
                "{build:?} {condition}"
            );
            assert_eq!(rows.iter().map(|row| row["count"].as_u64().unwrap()).sum::<u64>(), *count);
        }
        let inlined = &run.of("stacks")[0]["rows"][0]["frames"][1];
        assert_eq!(
            (format!("stacks.c:{}", inlined["line"]), &inlined["inlined"]),
            (line_of("stacks.c", "inlined"), &json!(true)),
            "{build:?}"
        );
    }
}

#[test]
fn a_cut_stack_says_that_it_is_cut() {
    let run = launch(
        &Build::GCC.of("stacks.c"),
        &["300"],
        &["set stack-size 1k", "stack leaf if n == -1", "break leaf if n == -1"],
        &["bt"],
    );
    assert_contains(
        run.only("stacks")["rows"][0]["cut"].as_str().unwrap(),
        "deeper than 127 frames",
    );
    assert_contains(run.only("backtrace")["cut"].as_str().unwrap(), "stack-size");
}

#[test]
fn generated_code_is_unwound_by_frame_pointer_and_named_from_its_perf_map() {
    let run = launch(
        &Build::GCC.of("stacks.c"),
        &["1", "jit"],
        &["stack leaf if n == -5", "break leaf if n == -5"],
        &["bt"],
    );
    std::fs::remove_file(format!("/tmp/perf-{}.map", run.only("exit")["pid"])).unwrap();
    for stack in [&run.only("stacks")["rows"][0], run.only("backtrace")] {
        assert!(
            passes_through(&Run::functions(stack), &["leaf", "jitted loop", "main"]),
            "{stack}"
        );
    }
}

#[test]
fn stacks_are_saved_folded_and_as_a_flame_graph() {
    let directory = tempfile::tempdir().unwrap();
    let [folded, graph] = ["stacks.txt", "stacks.svg"].map(|name| directory.path().join(name));
    launch(
        &Build::GCC.of("stacks.c"),
        &[],
        &["stack leaf"],
        &[
            &format!("save folded 1 {}", folded.display()),
            &format!("save flamegraph 1 {}", graph.display()),
        ],
    );
    assert_contains(&std::fs::read_to_string(folded).unwrap(), ";main;middle;inlined;leaf 3\n");
    assert_contains(
        &std::fs::read_to_string(graph).unwrap(),
        "<title>middle (3 hits, 42.86%)</title>",
    );
}

#[test]
fn a_callers_variables_are_read_from_the_hit() {
    for build in C_BUILDS {
        let afterwards = [
            "up 2",
            "print doubled",
            "print note",
            "print why",
            "info locals",
            "down",
            "print n",
            "bt full",
            "frame 3",
            "print i",
            "info registers",
        ];
        let run = launch(&build.of("stacks.c"), &[], &["break leaf if n == 6"], &afterwards);
        let printed = run.printed();
        assert_eq!((&printed[1], &printed[3]), (&json!("note"), &json!(6)), "{build:?}");
        for (index, expected) in [(0, json!(12)), (2, json!("because")), (4, json!(1))] {
            assert_unless_optimized_out(build, &printed[index], expected);
        }
        assert_eq!(run.of("value")[0]["origin"], "hit #1, frame 2");
        assert_eq!(run.only("backtrace")["frames"][2]["locals"]["note"], "note", "{build:?}");
        assert_contains(&run.messages(), "<not saved>");
    }
}

#[test]
fn what_a_hit_did_not_capture_comes_from_the_next_hit_there() {
    let mut target = server();
    let mut shell = Live::attach(target.pid());
    shell.run("break checkout print order->id");
    target.ask("serve 2");
    shell.next("hit");
    let pid = target.pid();
    let (stop, stopped) = std::sync::mpsc::channel::<()>();
    let traffic = std::thread::spawn(move || {
        while stopped.try_recv().is_err() {
            target.ask("serve 2");
        }
    });
    let deep = shell.run("print order->customer->address->city");
    assert_eq!(deep.printed(), json!(["Paris"]));
    assert_contains(deep.only("value")["origin"].as_str().unwrap(), "the next hit");
    assert_eq!(shell.run("print order->id@2").printed(), json!([[2, 200]]));

    let caller = shell.run("bt\nup\nprint order->customer->address->city\nprint served > 0");
    assert_eq!(Run::functions(caller.only("backtrace"))[..2], ["checkout", "serve"]);
    assert_eq!(caller.printed(), json!(["Paris", 1]));
    assert_contains(
        caller.of("value")[0]["origin"].as_str().unwrap(),
        "the next hit there, frame 1",
    );
    assert_eq!(caller.of("value")[1]["origin"], "live");
    assert_contains(&shell.run("info threads").messages(), &pid.to_string());
    stop.send(()).unwrap();
    traffic.join().unwrap();
}

#[test]
fn no_caller_is_skipped_at_an_entry_or_a_return_with_or_without_unwind_tables() {
    let whole = ["leaf", "descend", "descend", "descend", "descend", "main"];
    for flags in [
        "gcc -g -O1 -fno-omit-frame-pointer",
        "gcc -O0 -fno-asynchronous-unwind-tables",
        "gcc -O1 -fno-asynchronous-unwind-tables",
        "clang -O2 -fno-asynchronous-unwind-tables -fno-omit-frame-pointer",
    ] {
        for condition in ["(int)$arg1 == -1", "(int)$retval == -1"] {
            let probes = ["break", "stack"].map(|probe| format!("{probe} leaf if {condition}"));
            let probes = probes.each_ref().map(String::as_str);
            let run = launch(&Build(flags).of("stacks.c"), &[], &probes, &["bt"]);
            assert_eq!(Run::functions(run.only("backtrace")), whole, "{flags}: {condition}");
            let counted = &run.of("stacks").last().unwrap()["rows"][0];
            assert_eq!(Run::functions(counted)[..6], whole, "{flags}: {condition}");
        }
    }
}

#[test]
fn a_fast_return_keeps_the_function_in_its_stack() {
    for (location, whole) in [
        (
            "leaf if $retval == -1",
            &["leaf", "descend", "descend", "descend", "descend", "main"][..],
        ),
        ("descend if depth == 3 && $latency > 0", &["descend", "main"]),
    ] {
        let probes = [
            "set fast-returns on".into(),
            format!("break {location}"),
            format!("stack {location}"),
        ];
        let probes = probes.each_ref().map(String::as_str);
        let run = launch(&Build("gcc -g -O1").of("stacks.c"), &[], &probes, &["bt"]);
        assert_eq!(Run::functions(run.only("backtrace")), whole, "{location}");
        let counted = &run.of("stacks").last().unwrap()["rows"][0];
        assert_eq!(Run::functions(counted)[..whole.len()], *whole, "{location}");
    }
}
