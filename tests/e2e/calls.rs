//! `trace`: results, durations, nesting, and every way out of a function.

use nsdb_tests::*;
use serde_json::json;

fn calls(build: Build, part: &str, probes: &[&str]) -> Run {
    launch(&build.of("calls.c"), &[part], probes, &["info breakpoints"])
}

#[test]
fn results_are_typed_wherever_they_are_returned() {
    for (build, returns) in C_BUILDS
        .into_iter()
        .flat_map(|build| [(build, "set fast-returns off"), (build, "set fast-returns on")])
    {
        let run = calls(
            build,
            "results",
            &[
                returns,
                "trace negative",
                "trace named",
                "trace in_pair",
                "trace in_memory",
                "trace in_vector",
                "trace nothing",
            ],
        );
        let expected = [
            json!(-110),
            json!("some"),
            json!({"low": 4, "high": -4}),
            json!({"a": 7, "b": 8, "c": 9}),
            json!({"$unavailable": "in xmm0"}),
            json!(null),
        ];
        for (probe, result) in (1..).zip(expected) {
            assert_eq!(run.column(probe, "/retval"), json!([result]), "{build:?} {returns}");
        }
        assert_eq!(run.column(4, "/values"), json!([{"n": 7}]), "{build:?} {returns}");
    }
}

#[test]
fn a_result_that_was_optimized_away_is_not_made_up() {
    for build in C_BUILDS {
        let result = &calls(build, "clones", &["trace ignored"]).column(1, "/retval")[0];
        assert_unless_optimized_out(build, result.get("count").unwrap_or(result), json!(2));
    }
}

#[test]
fn an_argument_whose_address_is_taken_is_read_before_it_is_stored() {
    for build in C_BUILDS {
        let run = calls(build, "clones", &["trace lends", "trace shifted print lent.content"]);
        let expected = json!([{"first": 2, "lent": {"content": 7}}]);
        assert_eq!(run.column(1, "/values"), expected, "{build:?}");
        assert_unless_optimized_out(build, &run.column(2, "/values/lent.content")[0], json!(9));
    }
}

#[test]
fn parameters_and_their_targets_mean_their_values_at_entry() {
    for build in C_BUILDS {
        let asked = "trace mutate if $retval == box->content + step print box->content, at_return(box->content), $retval - step";
        let run =
            calls(build, "results", &["trace mutate", asked, "break mutate if $retval > 100"]);
        assert_eq!(
            run.column(1, "/values"),
            json!([{"box": {"*": {"content": 10}}, "step": 5}]),
            "{build:?}"
        );
        assert_eq!(
            run.column(2, "/values"),
            json!([{"box->content": 10, "at_return(box->content)": 15, "$retval - step": 10}]),
            "{build:?}"
        );
        assert!(run.hits(3).is_empty());
    }
}

#[test]
fn latency_covers_the_call_and_is_compared_in_the_kernel() {
    let run = calls(
        Build::GCC,
        "results",
        &["trace slow if $latency >= 300ms && micros > 0", "trace slow if $latency > 1h"],
    );
    assert_eq!(run.column(1, "/retval"), json!([300_000]));
    assert!(run.hits(1)[0]["latency_ns"].as_u64().unwrap() >= 300_000_000);
    assert!(run.hits(2).is_empty());
}

#[test]
fn recursive_and_nested_calls_are_paired_and_indented() {
    for build in C_BUILDS {
        let run = calls(build, "nesting", &["trace factorial", "trace outer", "trace negative"]);
        let seen: Vec<_> = run
            .of("hit")
            .iter()
            .map(|hit| json!([hit["function"], hit["values"]["n"], hit["retval"], hit["depth"]]))
            .collect();
        let expected = json!([
            ["factorial", 1, 1, 2],
            ["factorial", 2, 2, 1],
            ["factorial", 3, 6, 0],
            ["negative", 4, -4, 1],
            ["outer", 4, -3, 0]
        ]);
        assert_eq!(json!(seen), expected, "{build:?}");
    }
    let deep = calls(Build::GCC, "deep", &["trace factorial"]);
    assert_eq!(deep.column(1, "/values/n"), json!((1..=5000).collect::<Vec<_>>()));
}

#[test]
fn calls_too_deep_for_a_uretprobe_are_lost_and_not_said_never_to_return() {
    let run = calls(Build::GCC, "deep", &["set fast-returns on", "trace factorial"]);
    assert_eq!((run.hits(1).len(), run.lost(1)), (64, 5000 - 64));
    assert_eq!(run.of("text")[0]["probes"][0]["never_returned"], 0);
}

#[test]
fn a_call_in_progress_when_its_probe_is_deleted_leaves_no_trace() {
    let mut target = Server::start(&C_BUILDS[0].of("server.c"), &[]);
    let mut shell = Live::attach(target.pid());
    shell.run("trace request");
    target.ask("serve 1");
    eventually("the next request was awaited", || {
        shell.run("info breakpoints").only("text")["probes"][0]["calls_in_progress"] == 1
    });
    shell.run("delete\ntrace checkout");
    target.ask("serve 1");
    assert_eq!(shell.next("hit")["depth"], 0);
    assert!(!shell.quit().messages().contains("never returned"));
}

#[test]
fn a_tail_call_gives_the_true_result() {
    for build in C_BUILDS {
        let run = calls(
            build,
            "exits",
            &["trace tail_direct", "trace only_a_jump", "trace tail_indirect", "trace negative"],
        );
        assert_eq!(run.column(1, "/retval"), json!([-2]), "{build:?}");
        assert_eq!(run.column(2, "/retval"), json!([-2]), "{build:?}");
        assert_eq!(run.column(3, "/retval"), json!([-3]), "{build:?}");
        assert_eq!(run.column(4, "/retval"), json!([-2, -50, -2, -3]), "{build:?}");
    }
}

#[test]
fn jump_tables_loops_and_cold_parts_give_one_report_a_call() {
    for build in C_BUILDS.into_iter().chain([
        Build("gcc -g -Os"),
        Build("clang -g -Os"),
        Build("gcc -g -O2 -fcf-protection"),
        Build("gcc -O2"),
    ]) {
        let run = calls(
            build,
            "exits",
            &[
                "trace with_table print (int)$retval",
                "trace drain",
                "count drain",
                "trace has_cold_part print (int)$retval",
            ],
        );
        assert_eq!(
            run.column(1, "/values/(int)$retval"),
            json!([10, 21, 32, 43, 54, 65, -1]),
            "{build:?}"
        );
        assert_eq!((run.hits(2).len(), run.counts(3)), (1, json!([[1]])), "{build:?}");
        assert_eq!(run.column(4, "/values/(int)$retval"), json!([-6, 5]), "{build:?}");
    }
}

#[test]
fn clones_and_split_functions_give_one_report_a_call() {
    let symbols = tool(std::process::Command::new("nm").arg(Build::GCC.of("calls.c")));
    for clone in ["cloned.constprop", "split.part", "has_cold_part.cold"] {
        assert_contains(&symbols, clone);
    }
    for build in C_BUILDS {
        let run = calls(build, "clones", &["trace cloned", "break split print n", "trace split"]);
        assert_eq!(run.column(1, "/retval"), json!([30]), "{build:?}");
        assert_eq!(run.column(2, "/values/n"), json!([0, 2, 3]), "{build:?}");
        assert_eq!(run.hits(3).len(), 3, "{build:?}");
    }
    let run = calls(Build::GCC, "clones", &["trace split", "break cloned print factor"]);
    assert_contains(&run.messages(), "An inlined copy has no return");
    assert_contains(&run.messages(), "that it did not record; calls that take it are not seen");
    assert_eq!(run.column(2, "/values/factor"), json!([3]));
}

#[test]
fn calls_left_by_longjmp_or_an_exception_are_counted_and_leak_nothing() {
    let left =
        C_BUILDS.map(|build| (calls(build, "longjmp", &["trace leaves"]), json!([5, 5, 5]), 3));
    let thrown = CPP_BUILDS.map(|build| {
        (
            launch(
                &build.of("throws.cpp"),
                &[],
                &["trace parse", "trace guarded"],
                &["info breakpoints"],
            ),
            json!([1, 2, 4, 5]),
            2,
        )
    });
    for (run, results, never_returned) in left.iter().chain(&thrown) {
        assert_eq!(&run.column(1, "/retval"), results);
        let listed = &run.of("text")[0]["probes"][0];
        assert_eq!(
            (&listed["never_returned"], &listed["calls_in_progress"]),
            (&json!(never_returned), &json!(0))
        );
        assert_contains(&run.messages(), "never returned");
    }
    for (run, ..) in &thrown {
        assert_eq!(run.column(2, "/retval"), json!([101, 102, -1, 104, 105, -1]));
    }
}

#[test]
fn fibers_and_signal_handlers_do_not_confuse_the_pairing() {
    for build in C_BUILDS {
        let fibers = calls(build, "fibers", &["trace yields", "break yields"]);
        assert_eq!(
            (fibers.column(1, "/values/fiber"), fibers.column(1, "/retval")),
            (json!([0, 1]), json!([100, 101])),
            "{build:?}"
        );
        let signal = calls(build, "signal", &["trace negative", "trace interrupted"]);
        assert_eq!(
            (signal.column(1, "/retval"), signal.column(2, "/retval")),
            (json!([-10]), json!([3])),
            "{build:?}"
        );
    }
}

#[test]
fn the_call_that_crashes_on_its_first_dereference_is_still_reported() {
    for build in C_BUILDS.into_iter().chain([Build("gcc -g -O2 -fcf-protection")]) {
        let run = calls(build, "crash", &["break crashes print box", "count crashes"]);
        assert_eq!(
            run.column(1, "/values/box"),
            json!([{"*": {"content": 10}}, null]),
            "{build:?}"
        );
        assert_eq!(
            (run.counts(2), &run.only("exit")["signal"]),
            (json!([[2]]), &json!(11)),
            "{build:?}"
        );
    }
}
