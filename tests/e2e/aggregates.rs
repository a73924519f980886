//! `hist`, `count`, USDT probes and watchpoints.

use nsdb_tests::*;
use serde_json::json;

use crate::hazards::server;

fn spin(rounds: &str, probes: &[&str]) -> Run {
    launch(&Build::GCC.of("server.c"), &["spin", rounds], probes, &[])
}

#[test]
fn counts_are_exact_under_many_threads() {
    let run = spin(
        "2000",
        &[
            "count tick",
            "count tick by label, n % 3 == 0",
            "count /^(tick|spin)$/ by $comm",
            "count tick by label if $retval > 1000",
        ],
    );
    assert_eq!(run.counts(1), json!([[16_000]]));
    assert_eq!(
        run.counts(2),
        json!([["even", 0, 5328], ["even", 1, 2672], ["odd", 0, 5336], ["odd", 1, 2664]])
    );
    assert_eq!(run.counts(3), json!([["spin", "server", 8], ["tick", "server", 16_000]]));
    assert_eq!(run.counts(4), json!([["even", 4000], ["odd", 4000]]));
    assert!(run.of("lost").is_empty());
}

#[test]
fn histograms_have_exact_statistics_and_buckets_for_negative_values() {
    let run = spin(
        "10",
        &[
            "hist tick n - 5",
            "hist tick n - 5 step 4 by label if n != 9",
            "hist tick (unsigned long)-1 - n if n < 2",
            "hist tick $latency",
        ],
    );
    let groups = |probe: usize| &run.of("hist")[probe]["groups"];
    let buckets = |group: &serde_json::Value| {
        json!(
            group["buckets"]
                .as_array()
                .unwrap()
                .iter()
                .map(|own| json!([own["low"], own["high"], own["count"]]))
                .collect::<Vec<_>>()
        )
    };
    let all = &groups(0)[0];
    assert_eq!(
        json!([all["key"], all["count"], all["min"], all["max"], all["sum"]]),
        json!([[], 80, -5, 4, -40])
    );
    assert_eq!(
        buckets(all),
        json!([
            [-7, -4, 16],
            [-3, -2, 16],
            [-1, -1, 8],
            [0, 0, 8],
            [1, 1, 8],
            [2, 3, 16],
            [4, 7, 8]
        ])
    );
    assert_eq!(
        (&groups(1)[0]["key"], buckets(&groups(1)[0])),
        (&json!(["even"]), json!([[-8, -5, 8], [-4, -1, 16], [0, 3, 16]]))
    );
    assert_eq!(
        (&groups(2)[0]["min"], &groups(2)[0]["max"]),
        (&json!(u64::MAX - 1), &json!(u64::MAX))
    );
    assert_eq!(groups(3)[0]["count"], 80);
}

#[test]
fn a_full_map_loses_hits_and_says_how_many() {
    let run = spin("5000", &["count tick by n, $tid"]);
    let counted: u64 =
        run.counts(1).as_array().unwrap().iter().map(|row| row[2].as_u64().unwrap()).sum();
    assert_contains(run.of("lost")[0]["reason"].as_str().unwrap(), "full");
    assert_eq!(counted + run.lost(1), 40_000);
}

#[test]
fn aggregates_are_reported_reset_and_reported_periodically() {
    let mut target = server();
    let mut shell = Live::attach(target.pid());
    shell.run("count checkout by order->customer->name, current->state");
    for request in ["serve 1", "serve 2", "serve 3"] {
        target.ask(request);
    }
    assert_eq!(shell.run("report").counts(1), json!([["Ada", "NEW", 1], ["Grace", "NEW", 2]]));
    assert_eq!(shell.run("reset\nreport 1").counts(1), json!([]));
    shell.run("report 1 every 20ms");
    target.ask("serve 4");
    shell.until(|report| report["rows"][0]["key"][0] == "Ada");
    shell.run("report off");
    target.ask("serve 6");
    assert_eq!(shell.quit().counts(1), json!([["Ada", "NEW", 2]]));
}

#[test]
fn usdt_probes_fire_at_every_site_and_their_semaphore_follows_nsdb() {
    for build in [
        Build::GCC,
        Build("gcc -O0 -no-pie"),
        Build("clang -O2 -fuse-ld=lld -Wl,--gc-sections"),
        Build("gcc -O2 -fuse-ld=mold"),
    ] {
        let mut target = Server::start(&build.of("probes.c"), &[]);
        assert_eq!(target.ask("1"), "off");
        let mut shell = Live::attach(target.pid());
        assert_contains(&shell.run("info probes shop").messages(), "usdt:shop:order");
        assert_contains(
            &shell.run("trace usdt:shop:order print $arg1, str($arg2)").messages(),
            "2 sites",
        );
        for (request, expected) in [
            ("3", json!({"$arg1": -3, "str($arg2)": "odd"})),
            ("4", json!({"$arg1": 4, "str($arg2)": "4"})),
        ] {
            assert_eq!(target.ask(request), "on", "{build:?}");
            assert_eq!(shell.next("hit")["values"], expected, "{build:?}");
        }
        drop(shell);
        eventually("the semaphore was lowered", || target.ask("1") == "off");
    }
}

#[test]
fn each_usdt_operand_is_read_or_fails_by_itself() {
    let mut target = Server::start(&Build::GCC.of("probes.c"), &[]);
    let mut shell = Live::attach(target.pid());
    shell.run("trace usdt:shop:operands");
    target.ask("1");
    let expected = json!({"$arg1": 30, "$arg2": 20, "$arg3": 0x12, "$arg4": -5, "$arg5": {"$unavailable": "in xmm0"},
        "$arg6": {"$unavailable": "its symbol is stripped or ambiguous"}, "$arg7": 0x34});
    assert_eq!(shell.next("hit")["values"], expected);
}

#[test]
fn a_watchpoint_reports_each_change_in_any_thread_with_its_line_and_stack() {
    let mut target = server();
    let mut shell = Live::attach(target.pid());
    shell.run("watch served");
    for (request, old) in [("serve 1", 0), ("thread 1", 1)] {
        target.ask(request);
        let hit = shell.next("hit");
        assert_eq!(
            json!([hit["old"], hit["new"], hit["function"]]),
            json!([old, old + 1, "checkout"])
        );
        assert_eq!(format!("server.c:{}", hit["line"]), line_of("server.c", "served"));
        assert_eq!(Run::functions(shell.run("bt").only("backtrace"))[..2], ["checkout", "serve"]);
    }
    shell.run("watch spare[0]\nwatch spare[1]\nwatch spare[2]");
    assert_contains(&shell.attempt("watch spare[3]").messages(), "debug registers are in use");
    assert_contains(&shell.attempt("watch *current").messages(), "up to 8 bytes");
    shell.run("delete 2\nwatch spare[3]");
    target.finish();
}

#[test]
fn a_watchpoint_set_before_run_sees_the_first_write() {
    for build in [Build::GCC, Build("gcc -g -O2 -static")] {
        let run =
            launch(&build.of("server.c"), &["serve", "1", "thread", "2"], &["watch served"], &[]);
        assert_eq!(run.column(1, "/new"), json!([1, 2]));
    }
}

#[test]
fn a_heap_field_reached_from_a_hit_can_be_watched() {
    let mut target = Server::start(&C_BUILDS[0].of("server.c"), &[]);
    let mut shell = Live::attach(target.pid());
    shell.run("tbreak checkout");
    target.ask("serve 1");
    shell.next("hit");
    shell.run("watch order->state if $new != NEW && order->total > 500\nwatch order->urgent");
    target.ask("serve 2");
    target.ask("serve 9");
    target.finish();
    let run = shell.quit();
    assert_eq!(
        (run.column(2, "/old"), run.column(2, "/new")),
        (json!(["NEW"]), json!(["REFUNDED"]))
    );
    assert_eq!(run.column(3, "/new"), json!([0, 1, 0, 1]));
}
