//! C++, Rust and Go.

use nsdb_tests::*;
use serde_json::{Value, json};

pub const RUST_BUILDS: [Build; 2] =
    [Build("rustc --edition=2021 -g"), Build("rustc --edition=2021 -O -g")];
pub const GO: Build = Build("go build");

fn sorted(pairs: &Value) -> Vec<(u64, u64)> {
    let mut pairs: Vec<_> = pairs
        .as_array()
        .unwrap()
        .iter()
        .map(|pair| (pair[0].as_u64().unwrap(), pair[1].as_u64().unwrap()))
        .collect();
    pairs.sort_unstable();
    pairs
}

#[test]
fn cpp_containers_show_their_contents() {
    let item = |id, name| json!({"id": id, "name": name});
    let expected = json!({
        "brief": "short", "lengthy": "a string that is too long to be stored inline", "view": "viewed",
        "items": [item(1, "bolt"), item(2, "nut"), item(3, "washer")], "bits": [true, false, true], "rows": [[1], [], [2, 3]],
        "fixed": [7, 8, 9], "part": [8, 9], "pair": {"first": 4, "second": "four"}, "tuple": [5, 99, "five"], "some": 6, "none": null,
        "either": "second", "owned": {"*": item(8, "owned")}, "unowned": null, "shared": {"*": 9}, "chain": [1, 2, 3],
        "prices": [["a", 1], ["b", 2], ["c", 3], ["d", 4], ["e", 5]], "sorted": [10, 20, 30], "hashed": [[1, "one"]], "waiting": [4, 5], "size": "Large",
    });
    let condition = "stock.brief == \"short\" && len(stock.items) > 2 && stock.items[2].id == 3 && stock.prices[\"d\"] == 4 \
        && *stock.some == 6 && !stock.none && stock.owned->name == \"owned\" && stock.size == shop::Size::Large";
    for build in CPP_BUILDS.into_iter().chain([Build("clang++ -std=c++20 -g -O2")]) {
        let probes = [
            "break shop::audit",
            &format!("count audit by stock.items[1].name, stock.view if {condition}"),
            "break audit print stock.items[3]",
            "count line_up by wide.size(), wide[0].id, wide[3].id, wide[19].id",
        ];
        let run = launch(&build.of("languages.cpp"), &[], &probes, &[]);
        assert_eq!(run.column(1, "/values/stock")[0], expected, "{build:?}");
        assert_eq!(run.counts(2), json!([["nut", "viewed", 1]]), "{build:?}");
        assert_eq!(run.counts(4), json!([[20, 3, 4, 20, 1]]), "{build:?}");
        assert_eq!(
            run.column(3, "/values/stock.items[3]"),
            json!([{"$unavailable": "the index is out of range"}]),
            "{build:?}"
        );
    }
}

#[test]
fn cpp_functions_are_found_by_any_unambiguous_suffix() {
    let lambda = format!("break {} print base, n, visits", line_of("languages.cpp", "lambda"));
    for build in CPP_BUILDS {
        let program = build.of("languages.cpp");
        let run = launch(
            &program,
            &[],
            &[
                "trace scale",
                "trace larger",
                "break Square::area print length, tag, this->made",
                "break shop::measure",
                "trace shout",
                &lambda,
            ],
            &[],
        );
        assert_eq!(run.column(1, "/values"), json!([{"n": 4}, {"text": "text"}]), "{build:?}");
        assert_eq!(run.column(2, "/retval"), json!([2, -3]), "{build:?}");
        assert_eq!(
            run.column(3, "/values"),
            json!([{"length": 3, "tag": 77, "this->made": 6}]),
            "{build:?}"
        );
        let square = json!({"$type": "shop::Square", "tag": 77, "sides": 0, "length": 3, "label": "a square with a long enough label"});
        assert_eq!(run.column(4, "/values/shape")[0]["*"], square, "{build:?}");
        assert_eq!(
            (run.column(5, "/values"), run.column(5, "/retval")),
            (json!([{"word": "hey", "times": 2}]), json!(["hey!!"])),
            "{build:?}"
        );
        assert_eq!(
            (run.column(6, "/values/n"), run.column(6, "/values/base")),
            (json!([1]), json!([10])),
            "{build:?}"
        );
        assert_contains(
            &batch(nsdb(), &["break measure"], &[program.to_str().unwrap()]).messages(),
            "ambiguous: other::measure, shop::measure",
        );
    }
}

#[test]
fn a_corrupt_container_is_cut_at_the_limits() {
    for build in CPP_BUILDS {
        let run = launch(&build.of("languages.cpp"), &[], &["set elements 2", "break total"], &[]);
        let values = &run.column(1, "/values")[0];
        assert_eq!(
            values["numbers"],
            json!({"$partial": [1, 1], "$len": (1u64 << 38) + 300}),
            "{build:?}"
        );
        assert_contains(values["chain"]["$unavailable"].as_str().unwrap(), "unreadable");
    }
}

#[test]
fn rust_values_show_as_they_are_written() {
    let expected = json!({
        "text": "héllo", "owned": "owned", "slice": [-1, 2], "items": [{"id": 1, "name": "bolt"}, {"id": 2, "name": "nut"}],
        "queue": [1, 2, 3], "boxed": {"*": -5}, "counted": {"*": 6}, "interned": "interned", "run": [1, 2], "shared": {"*": "shared"}, "some": {"Some": 7}, "none": "None",
        "niche": {"Some": {"*": 8}}, "failed": {"Err": "oops"}, "tuple": [-9, true, "third"], "named": [["answer", 42]], "set": [-1, 3],
        "events": ["Idle", {"Key": "é"}, {"Move": [-1, 1]}, {"Resize": {"width": 80, "height": 24}}],
    });
    let condition = "stock.text == \"héllo\" && len(stock.items) == 2 && stock.none == None && stock.some.Some == 7 && stock.hashed[7] == 49 \
        && stock.tuple.0 < 0 && stock.queue[0] == 1 && stock.shared == \"shared\"";
    for build in RUST_BUILDS {
        let run = launch(
            &build.of("languages.rs"),
            &[],
            &[
                "break shop::audit",
                &format!("count audit by stock.items[1].name, stock.failed if {condition}"),
            ],
            &[],
        );
        let mut stock = run.column(1, "/values/stock")[0]["*"].as_object().unwrap().clone();
        assert_eq!(
            sorted(&stock.remove("hashed").unwrap()),
            (0..50).map(|n| (n, n * n)).collect::<Vec<_>>(),
            "{build:?}"
        );
        assert_eq!(
            stock.remove("ordered").unwrap(),
            json!((0..150).map(|n| [n, n + 1]).collect::<Vec<_>>()),
            "{build:?}"
        );
        assert_eq!(Value::Object(stock), expected, "{build:?}");
        assert_eq!(run.counts(2), json!([["nut", "Err", 1]]), "{build:?}");
    }
}

#[test]
fn rust_arguments_are_read_beside_one_that_is_moved_in() {
    let expected = json!([{"count": 3, "item": {"id": 4, "name": "gear"}, "note": "new"}]);
    for build in RUST_BUILDS {
        let probes = ["break consume", "trace consume", "count consume by item.name if count == 3"];
        let run = launch(&build.of("languages.rs"), &[], &probes, &[]);
        assert_eq!(run.column(1, "/values"), expected, "{build:?}");
        assert_eq!(run.column(2, "/values"), expected, "{build:?}");
        assert_eq!(run.column(2, "/retval"), json!([4]), "{build:?}");
        assert_eq!(run.counts(3), json!([["gear", 1]]), "{build:?}");
    }
}

#[test]
fn a_class_whose_passing_is_in_doubt_gives_no_wrong_value() {
    for build in CPP_BUILDS {
        let run = launch(&build.of("languages.cpp"), &[], &["trace issue"], &[]);
        assert_eq!(run.column(1, "/values"), json!([{"number": 1}]), "{build:?}");
        let result = &run.column(1, "/retval")[0];
        let is_withheld = build.0.starts_with("g++") && result["$unavailable"].is_string();
        assert!(*result == json!({"id": 1}) || is_withheld, "{build:?}: {result}");
    }
}

#[test]
fn a_pattern_may_name_any_suffix() {
    let cases = [
        (CPP_BUILDS[1].of("languages.cpp"), "Square::a*", "shop::Square::area"),
        (
            RUST_BUILDS[1].of("languages.rs"),
            "Square::*",
            "<languages::Square as languages::Shape>::area",
        ),
        (GO.of("languages.go"), "aud*", "main.audit"),
    ];
    for (program, pattern, function) in cases {
        let run = launch(&program, &[], &[&format!("break {pattern} print 1")], &[]);
        assert_eq!(run.column(1, "/function"), json!([function]));
    }
}

#[test]
fn go_variables_in_pieces_are_put_together_despite_repeats_and_padding() {
    let probe = format!("break {} print out, padded", line_of("languages.go", "relay"));
    for build in [GO, Build("go build -gcflags=-N")] {
        let run = launch(&build.of("languages.go"), &[], &[&probe], &[]);
        assert_eq!(run.column(1, "/values/out")[0]["*"]["buf"], json!([104, 105]), "{build:?}");
        assert_eq!(run.column(1, "/values/padded"), json!([{"Flag": -1, "Count": 7}]), "{build:?}");
    }
}

#[test]
fn go_calls_with_unnamed_parameters_and_a_deferred_call_keep_their_values() {
    let inside = format!("break {} print first", line_of("languages.go", "escaped"));
    for build in [GO, Build("go build -gcflags=-N"), Build("go build -buildmode=pie")] {
        let probes = ["trace main.Server.skip", &inside, "trace main.relay print padded"];
        let run = launch(&build.of("languages.go"), &[], &probes, &[]);
        assert_eq!(run.column(1, "/values"), json!([{"first": 2, "second": 3}]), "{build:?}");
        assert_eq!(run.column(1, "/retval"), json!([[6, null]]), "{build:?}");
        assert_unless_optimized_out(build, &run.column(2, "/values/first")[0], json!(3));
        assert_eq!(run.column(3, "/values/padded/Count"), json!([7]), "{build:?}");
    }
}

#[test]
fn a_go_call_that_recovers_from_a_panic_is_seen_to_return() {
    let run = launch(&GO.of("languages.go"), &[], &["trace main.guarded"], &[]);
    assert_eq!(run.column(1, "/retval"), json!([-1, 3]));
}

#[test]
fn rust_calls_are_traced_across_a_panic() {
    let closure = format!("break {} print n, base", line_of("languages.rs", "closure"));
    for build in RUST_BUILDS {
        let run = launch(
            &build.of("languages.rs"),
            &[],
            &[
                "trace checked",
                "trace Square::area",
                "trace shop::larger",
                "trace greet",
                &closure,
                "trace halved",
            ],
            &["info breakpoints"],
        );
        assert_eq!(run.column(1, "/retval"), json!([10, 30]), "{build:?}");
        assert_eq!(run.only("text")["probes"][0]["never_returned"], 2, "{build:?}");
        assert_eq!(run.column(2, "/retval"), json!([9]), "{build:?}");
        assert_eq!(run.column(3, "/retval"), json!([2, -3]), "{build:?}");
        assert_eq!(run.column(4, "/values"), json!([{"name": "ab", "times": 2}]), "{build:?}");
        assert_eq!(run.column(4, "/retval"), json!(["abab"]), "{build:?}");
        assert_eq!(run.column(6, "/retval"), json!([{"Some": 4}, "None"]), "{build:?}");
        assert_eq!(run.column(5, "/values/n"), json!([1]), "{build:?}");
    }
}

#[test]
fn go_values_show_as_they_are_written() {
    let condition = "stock.Prices[\"a\"] == 1 && stock.Err != nil && stock.NoErr == nil && len(stock.Items) == 2 && main.served == 0";
    let run = launch(
        &GO.of("languages.go"),
        &[],
        &[
            "break main.audit",
            &format!("count main.audit by stock.Items[1].Name if {condition}"),
            "trace main.(*Server).Handle",
        ],
        &[],
    );
    let mut stock = run.column(1, "/values/stock")[0]["*"].as_object().unwrap().clone();
    assert_eq!(
        sorted(&stock.remove("Squares").unwrap()),
        (0..54).map(|n| (n, n * n)).collect::<Vec<_>>()
    );
    let expected = json!({"Items": [{"ID": 1, "Name": "bolt"}, {"ID": 2, "Name": "nut"}], "Prices": [["a", 1]], "Empty": [], "Any": "anything",
        "Err": {"*": {"Code": 404}}, "NoErr": null, "Pair": [-1, 1]});
    assert_eq!(Value::Object(stock), expected);
    assert_eq!(run.counts(2), json!([["nut", 1]]));
    assert_eq!(
        run.column(3, "/values")[0],
        json!({"s": {"*": {"Name": "web"}}, "path": "/login", "ids": [4, 5], "item": {"ID": 7, "Name": "seven"}})
    );
    assert_eq!(run.column(3, "/retval"), json!([[16, null], [-1, {"*": {"s": "no ids"}}]]));
    assert_eq!(run.column(3, "/goroutine"), json!([1, 1]));
}

#[test]
fn go_calls_are_reported_once_across_stack_growth_and_thread_changes() {
    let program = GO.of("languages.go");
    let run = launch(
        &program,
        &[],
        &["trace main.descend", "trace main.wander", "count main.descend", "stack main.wander"],
        &[],
    );
    assert_eq!(
        run.column(1, "/retval"),
        json!((0..=200).map(|depth| depth * (depth + 1) / 2).collect::<Vec<_>>())
    );
    assert_eq!(run.counts(3), json!([[201]]));
    let goroutines: std::collections::BTreeSet<_> =
        run.hits(2).iter().map(|hit| hit["goroutine"].as_u64().unwrap()).collect();
    assert_eq!(goroutines.len(), 20);
    assert!(
        run.hits(2).iter().all(|hit| hit["retval"] == 2 * hit["values"]["n"].as_u64().unwrap())
    );
    let stack = &run.only("stacks")["rows"][0];
    assert_eq!(
        (Run::functions(stack).last(), &stack["cut"]),
        (Some(&"runtime.goexit"), &Value::Null)
    );
    assert_contains(
        &batch(nsdb(), &["set fast-returns on", "trace main.wander"], &[program.to_str().unwrap()])
            .messages(),
        "would crash a Go program",
    );
}

#[test]
fn goroutines_are_listed_with_where_they_wait() {
    let target = Server::start(&GO.of("languages.go"), &["serve"]);
    eventually("the goroutine was listed as parked", || {
        attach(target.pid(), &["info goroutines"]).messages().lines().any(|line| {
            line.contains("waiting: chan receive") && line.contains("main.parked at languages.go:")
        })
    });
}
