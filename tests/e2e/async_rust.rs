//! Async functions, on a tokio server and on an executor small enough to be deterministic.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::path::PathBuf;
use std::process::{Command, Stdio};

use nsdb_tests::*;
use serde_json::{Value, json};

const PROFILES: [&str; 2] = ["dev", "release"];
pub const UNOPTIMIZED: Build = Build("rustc --edition=2021 -g");
const BUILDS: [Build; 3] = [
    UNOPTIMIZED,
    Build("rustc --edition=2021 -g -Copt-level=3"),
    Build(
        "rustc --edition=2021 -g -Copt-level=3 -Cpanic=abort -Csymbol-mangling-version=v0 \
         -Crelocation-model=static",
    ),
];
/// They end in another order than they begin, and the server gives the last one up.
const REQUESTS: [&str; 3] = ["1 nail 150", "2 anvil 50", "3 nail 1000000"];

fn service_program(profile: &str) -> PathBuf {
    let target = repository().join("target/fixtures/service");
    let mut cargo = Command::new("cargo");
    cargo.current_dir(source("service")).args(["build", "--locked", "--profile", profile]);
    tool(cargo.arg("--target-dir").arg(&target));
    target.join(if profile == "dev" { "debug" } else { profile }).join("service")
}

fn service_line(mark: &str) -> String {
    line_of("service/src/main.rs", mark)
}

/// What the server says of one request.
struct Answer {
    outcome: String,
    elapsed_ns: u64,
}

/// Sets `probes`, sends all of `REQUESTS` at once, and runs `afterwards` once there are `hits`.
fn serve(profile: &str, probes: &[&str], hits: usize, afterwards: &str) -> (Run, Vec<Answer>) {
    let mut server = Server::start(&service_program(profile), &[]);
    let (address, mut shell) = (server.answer(), Live::attach(server.pid()));
    shell.run(&probes.join("\n"));
    let streams = REQUESTS.map(|request| {
        let mut stream = TcpStream::connect(&address).unwrap();
        stream.write_all(format!("{request}\n").as_bytes()).unwrap();
        stream
    });
    let answers = streams.map(|mut stream| {
        let mut text = String::new();
        stream.read_to_string(&mut text).unwrap();
        let words: Vec<&str> = text.split_whitespace().collect();
        Answer { outcome: words[1].into(), elapsed_ns: words[2].parse().unwrap() }
    });
    (0..hits).for_each(|_| drop(shell.next("hit")));
    shell.run(afterwards);
    let run = shell.quit();
    server.finish();
    (run, answers.into())
}

fn hits_by_id(run: &Run, probe: u64) -> Vec<&Value> {
    let mut hits = run.hits(probe);
    hits.sort_by_key(|hit| hit["values"]["id"].as_u64());
    hits
}

fn sorted(values: Value) -> Value {
    let mut values = values.as_array().unwrap().clone();
    values.sort_by_key(Value::to_string);
    values.into()
}

#[test]
fn a_handler_is_hit_once_for_each_call_with_its_arguments() {
    for profile in PROFILES {
        let probes =
            ["break checkout", "break Store::price print id, $arg3", "count Audit::audit by id"];
        let (run, _) = serve(profile, &probes, 6, "report");
        let arguments = |hit: &&Value| ["id", "item", "ms"].map(|name| hit["values"][name].clone());
        let calls: Vec<_> = hits_by_id(&run, 1).iter().map(arguments).collect();
        assert_eq!(json!(calls), json!([[1, "nail", 150], [2, "anvil", 50], [3, "nail", 1000000]]));
        assert_eq!(run.hits(1)[0]["function"], "service::checkout");
        assert_eq!(sorted(run.column(2, "/values/$arg3")), json!([1000000, 150, 50]), "{profile}");
        assert_eq!(run.counts(3), json!([[1, 2], [2, 2]]), "{profile}");
    }
}

#[test]
fn a_trace_runs_from_the_first_poll_to_completion_or_to_the_drop() {
    for profile in PROFILES {
        let (run, answers) = serve(profile, &["trace checkout", "trace Store::price"], 6, "");
        let outcomes: Vec<&str> = answers.iter().map(|own| own.outcome.as_str()).collect();
        assert_eq!(outcomes, ["110", "no-anvil", "cancelled"]);
        for probe in [1, 2] {
            let hits = hits_by_id(&run, probe);
            assert_eq!(hits.len(), 3, "{profile}");
            for ((hit, answer), least_ms) in hits.iter().zip(&answers).zip([150, 50, 0]) {
                let latency = hit["latency_ns"].as_u64().unwrap();
                assert!((least_ms * 1_000_000..=answer.elapsed_ns).contains(&latency), "{hit}");
                assert_eq!(hit["cancelled"] == true, answer.outcome == "cancelled", "{hit}");
            }
        }
        let results: Vec<_> =
            hits_by_id(&run, 1).iter().map(|hit| hit["retval"].to_string()).collect();
        for (result, parts) in
            results.iter().zip([["Ok", "110"], ["Err", "anvil"], ["$unavailable", "cancelled"]])
        {
            parts.iter().for_each(|part| assert_contains(result, part));
        }
        // Optimized, `price` is inlined into `checkout`.
        let price = &hits_by_id(&run, 2)[0]["retval"];
        match profile {
            "dev" => assert_eq!(*price, 100),
            _ => assert_contains(price["$unavailable"].as_str().unwrap(), "inlined"),
        }
    }
}

#[test]
fn an_aggregate_of_results_leaves_a_cancelled_call_out_and_says_so() {
    for profile in PROFILES {
        let probes = ["count checkout by id, $latency >= 50ms"];
        let (run, _) = serve(profile, &probes, 0, "report\ninfo breakpoints");
        assert_eq!(run.counts(1), json!([[1, 1, 1], [2, 1, 1]]), "{profile}");
        assert_contains(&run.messages(), "a cancelled call is counted as one that never returned");
        assert_contains(&run.messages(), "1 call never returned");
    }
}

#[test]
fn a_line_with_an_await_is_hit_each_time_it_is_reached_and_locals_outlive_it() {
    for profile in PROFILES {
        let mut probes = ["waits", "ready", "twice"]
            .map(|mark| format!("count {}", service_line(mark)))
            .to_vec();
        probes
            .push(format!("break {} print id, item, ticket, price, due", service_line("resumed")));
        let probes: Vec<&str> = probes.iter().map(String::as_str).collect();
        let (run, _) = serve(profile, &probes, 2, "report");
        assert_eq!([1, 2, 3].map(|probe| run.total(probe)), [3, 2, 4], "{profile}");
        assert_eq!([1, 2, 3].map(|probe| run.caveats(probe)), ["", "", ""]);
        let locals: Vec<_> = hits_by_id(&run, 4).iter().map(|hit| &hit["values"]).collect();
        let expected = json!([
            {"id": 1, "item": "nail", "ticket": 7001, "price": 100, "due": 10},
            {"id": 2, "item": "anvil", "ticket": 7002, "price": 200, "due": 20},
        ]);
        assert_eq!(json!(locals), expected, "{profile}");
    }
}

#[test]
fn a_backtrace_has_the_awaiting_functions_and_marks_the_executors_frames() {
    for profile in PROFILES {
        let probe = format!("break {} if id == 2", service_line("priced"));
        let (run, _) = serve(profile, &[&probe], 1, "hit 1\nbt\nup\nprint ticket");
        let frames = run.of("backtrace")[0]["frames"].as_array().unwrap();
        let shown = frames.iter().filter(|frame| frame["executor"] != true);
        let names: Vec<&str> = shown.map(|frame| frame["function"].as_str().unwrap()).collect();
        let chain =
            ["Store::price", "checkout", "answer", "serve"].map(|own| format!("service::{own}"));
        assert_eq!(names[..4], chain, "{profile}");
        assert!(names.len() <= 6 && frames.len() > 20, "{names:?}");
        assert_eq!((&frames[1]["args"]["id"], run.printed()), (&json!(2), json!([7002])));
    }
}

#[test]
fn the_tour_of_a_running_service_is_true() {
    let server = Server::start(&service_program("release"), &["busy"]);
    let mut replay = nsdb();
    replay.current_dir(repository().join("transcripts/attached")).stdin(Stdio::null());
    let output = replay
        .args(["replay", "--check", "tokio.nsdb", "-p", &server.pid().to_string()])
        .output()
        .unwrap();
    assert!(
        output.status.success(),
        "{}",
        String::from_utf8_lossy(&[output.stdout, output.stderr].concat())
    );
}

#[test]
fn generic_recursive_boxed_and_migrating_calls_have_their_own_results() {
    for build in BUILDS {
        let probes = [
            "trace generic",
            "trace recursive",
            "trace Scale::handle",
            "trace migrating",
            "trace abandoned",
        ];
        let run = launch(&build.of("futures.rs"), &[], &probes, &[]);
        assert_eq!(run.hits(1).len(), 6);
        assert_eq!(run.column(1, "/retval"), run.column(1, "/values/value"), "{build:?}");
        assert_eq!(run.column(2, "/values/depth").as_array().unwrap().len(), 9);
        for hit in run.hits(2) {
            assert_eq!(hit["retval"], hit["values"]["depth"].as_u64().unwrap() * 10, "{build:?}");
        }
        assert_eq!(sorted(run.column(3, "/retval")), json!([14, 21, 7]), "{build:?}");
        assert_eq!(run.column(4, "/retval"), json!([false]), "{build:?}");
        assert_ne!(run.hits(4)[0]["tid"], run.hits(4)[0]["pid"]);
        // A future that is dropped before its first poll was never a call.
        assert_eq!(sorted(run.column(5, "/values/id")), json!([1, 2, 3]), "{build:?}");
        assert_eq!(run.column(5, "/cancelled"), json!([true, true, true]));
    }
}

#[test]
fn awaits_in_loops_branches_and_long_statements_are_counted_exactly() {
    let expected = [
        ("round", 9),
        ("odd", 4),
        ("summed", 3),
        ("call", 3),
        ("await", 3),
        ("both", 2),
        ("closure", 3),
        ("macro", 3),
    ];
    let probes = expected.map(|(mark, _)| format!("count {}", line_of("futures.rs", mark)));
    for build in BUILDS {
        let run = launch(&build.of("futures.rs"), &[], &probes.each_ref().map(String::as_str), &[]);
        for (probe, (mark, count)) in (1..).zip(expected) {
            assert_eq!(
                (run.total(probe), run.caveats(probe)),
                (count, "".into()),
                "{build:?} {mark}"
            );
        }
    }
}

#[test]
fn a_shadowing_local_is_the_inner_one_and_a_stale_slot_is_not_shown() {
    let probe = format!("break {} print value, brief", line_of("futures.rs", "late"));
    for build in BUILDS {
        let run = launch(&build.of("futures.rs"), &[], &[&probe], &[]);
        assert_eq!(sorted(run.column(1, "/values/value")), json!([103, 104, 105]), "{build:?}");
        assert!(run.hits(1).iter().all(|hit| hit["values"]["brief"]["$unavailable"].is_string()));
    }
}

#[test]
fn an_await_inside_a_macro_keeps_and_loses_locals_as_any_other() {
    let probe = format!("break {} print kept, brief", line_of("futures.rs", "expanded"));
    for build in BUILDS {
        let run = launch(&build.of("futures.rs"), &[], &[&probe], &[]);
        assert_eq!(sorted(run.column(1, "/values/kept")), json!([3, 4, 5]), "{build:?}");
        assert!(run.hits(1).iter().all(|hit| hit["values"]["brief"]["$unavailable"].is_string()));
    }
}

#[test]
fn an_inlined_body_is_hit_once_for_each_call_and_is_marked() {
    let run = launch(&BUILDS[1].of("futures.rs"), &[], &["count futures::inner"], &[]);
    assert_eq!(run.total(1), 7);
    assert_contains(&run.caveats(1), "it is inlined");
}

#[test]
fn an_inlined_body_has_its_locals_after_its_last_await() {
    let probe = format!("break {} print label", line_of("futures.rs", "tail"));
    for build in BUILDS {
        let run = launch(&build.of("futures.rs"), &[], &[&probe], &[]);
        assert_eq!(sorted(run.column(1, "/values/label")), json!(["#1", "#2", "#3"]), "{build:?}");
    }
}

#[test]
fn a_function_that_only_makes_a_future_says_so() {
    let run = launch(&UNOPTIMIZED.of("futures.rs"), &[], &["trace futures::boxed"], &[]);
    assert_contains(&run.messages(), "only makes a future");
}

#[test]
fn without_types_a_body_is_still_timed_but_an_inlined_one_has_only_its_entry() {
    let program = Build("rustc --edition=2021 -Cdebuginfo=1 -Copt-level=3").of("futures.rs");
    let run = launch(&program, &[], &["trace recursive", "trace futures::inner"], &[]);
    assert_eq!(run.hits(1).len(), 9);
    for hit in run.hits(1) {
        assert!(hit["latency_ns"].is_u64() && hit["retval"]["$unavailable"].is_string(), "{hit}");
    }
    assert_contains(&run.messages(), "only the entry is reported");
    assert!(!run.hits(2).is_empty() && run.hits(2).iter().all(|hit| hit["latency_ns"].is_null()));
}

#[test]
fn only_a_full_backtrace_lists_the_executors_frames() {
    for (command, is_folded) in [("bt", true), ("bt full", false)] {
        let commands = ["tbreak futures::inner", "run", "continue", command];
        let mut shell = nsdb();
        shell.arg("--batch").args(commands.iter().flat_map(|line| ["-ex", line]));
        let text = tool(shell.arg("--").arg(UNOPTIMIZED.of("futures.rs")).stdin(Stdio::null()));
        let shown = ["(1 executor frame)", "Future>::poll"].map(|part| text.contains(part));
        assert_eq!(shown, [is_folded, !is_folded], "{text}");
    }
}

#[test]
fn a_cpp_coroutine_gets_a_notice_and_a_function_beside_it_does_not() {
    let line = format!("count {}", line_of("coroutine.cpp", "resumed"));
    for build in CPP_BUILDS {
        let run =
            launch(&build.of("coroutine.cpp"), &[], &["count handler", &line, "count plain"], &[]);
        let is_noticed = [1, 2, 3].map(|probe| run.caveats(probe).contains("C++ coroutine"));
        assert_eq!(is_noticed, [true, true, false], "{build:?}");
    }
}
