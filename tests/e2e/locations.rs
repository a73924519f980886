//! Values that are not where the usual convention, or the plain reading of DWARF, puts them.

use nsdb_tests::*;
use serde_json::{Value, json};

#[track_caller]
fn assert_unavailable(value: &Value) {
    assert!(value["$unavailable"].is_string(), "{value}");
}

#[test]
fn the_rarer_paths_of_the_calling_conventions_are_followed() {
    let functions = [
        "windows",
        "windows_triple",
        "past_vector",
        "past_union",
        "gives_union",
        "past_key",
        "past_token",
        "past_int128",
        "realigned",
    ];
    let probes = functions.map(|name| format!("trace {name}"));
    for build in CPP_BUILDS {
        let run =
            launch(&build.of("conventions.cpp"), &[], &probes.each_ref().map(String::as_str), &[]);
        for (probe, name) in (1..).zip(functions) {
            assert_eq!(run.column(probe, "/values/mark"), json!([99 + probe]), "{build:?} {name}");
        }
        for (probe, pointer, expected) in [
            (1, "/values/a", 1),
            (1, "/retval", 110),
            (2, "/retval/a", 101),
            (5, "/retval/tag", 104),
            (6, "/values/key/value", 7),
            (7, "/values/token/value", 8),
            (8, "/values/wide", 900),
        ] {
            assert_eq!(run.column(probe, pointer), json!([expected]), "{build:?} {probe}{pointer}");
        }
    }
}

#[test]
fn lines_that_share_an_address_each_have_their_own_values() {
    let places = ["scaled".into()]
        .into_iter()
        .chain(["given", "raised", "scaled"].map(|mark| line_of("optimized.c", mark)));
    let probes: Vec<String> = places.map(|place| format!("break {place} print amount")).collect();
    let probes: Vec<&str> = probes.iter().map(String::as_str).collect();
    for flags in ["gcc -g -O2", "gcc -gdwarf-4 -O2", "gcc -g -Os"] {
        let run = launch(&Build(flags).of("optimized.c"), &[], &probes, &[]);
        let amounts = [1, 2, 3, 4].map(|probe| run.column(probe, "/values/amount")[0].clone());
        assert_eq!(amounts, [10, 10, 13, 52], "{flags}");
    }
}

#[test]
fn an_entry_value_is_not_taken_from_a_call_that_tail_calls_came_after() {
    let run = launch(
        &Build::GCC.of("optimized.c"),
        &[],
        &["break observe"],
        &["hit 1", "bt", "hit 2", "bt"],
    );
    let depth = |index: usize| &run.of("backtrace")[index]["frames"][1]["args"]["depth"];
    assert_eq!(depth(0), 6);
    assert_unavailable(depth(1));
}

#[test]
fn big_endian_members_have_the_values_that_the_program_sees() {
    let probes = [
        "break parse print *frame",
        "count parse by frame->length, frame->window[1] if frame->delta == -300",
    ];
    let frame = json!({
        "version": 5, "flags": 9, "delta": -300, "length": 512, "kind": "RESET",
        "window": [-2, 70000], "weight": 0.25, "tag": "syn",
    });
    for flags in ["gcc -g -O2", "gcc -gdwarf-4 -O2"] {
        let run = launch(&Build(flags).of("optimized.c"), &[], &probes, &[]);
        assert_eq!(run.column(1, "/values/*frame"), json!([frame]), "{flags}");
        assert_eq!(run.counts(2), json!([[512, 70000, 1]]), "{flags}");
    }
}

#[test]
fn classes_in_anonymous_namespaces_are_told_apart() {
    for flags in ["g++ -g -O2", "clang++ -g -O0 -fuse-ld=lld", "g++ -g -no-pie"] {
        let run = launch(
            &Build(flags).of("twins.cpp twins_other.cpp"),
            &[],
            &["break submit print job"],
            &[],
        );
        assert_eq!(run.column(1, "/values/job/$to/pages"), json!([12, "absent"]), "{flags}");
        assert_eq!(run.column(1, "/values/job/$to/bytes"), json!(["absent", 4096]), "{flags}");
    }
}

#[test]
fn a_usdt_operand_names_the_variable_of_its_own_file() {
    let argument = |flags| {
        let program = Build(flags).of("twins.cpp twins_other.cpp");
        launch(&program, &[], &["break usdt:twins:finished print $arg1"], &[])
            .column(1, "/values/$arg1")[0]
            .clone()
    };
    assert_eq!(argument("g++ -g -O2"), 42);
    assert_eq!(argument("g++ -g -O2 -Wl,--discard-all"), 42);
    assert_unavailable(&argument("g++ -O2 -s -rdynamic"));
}

#[test]
fn a_rust_result_is_read_only_from_registers_that_are_known_to_hold_it() {
    let probes = ["trace pairs::native", "trace pairs::foreign"];
    let run = launch(&Build("rustc -g").of("pairs.rs"), &[], &probes, &[]);
    assert_eq!(run.column(1, "/retval"), json!([{"width": 5, "height": 6}]));
    assert_unavailable(&run.column(2, "/retval")[0]);
    let run = launch(&Build("rustc -Cdebuginfo=1").of("pairs.rs"), &[], &probes, &[]);
    assert_unavailable(&run.column(1, "/retval")[0]);
}

#[test]
fn a_local_has_no_value_during_the_call_that_initializes_it() {
    let unset = json!({"$unavailable": "not yet initialized"});
    let cases = [
        (1, 1, "first", unset.clone()),
        (2, 1, "first", json!(1)),
        (2, 1, "second", unset.clone()),
        (3, 1, "turn", json!(3)),
        (4, 2, "whole", unset.clone()),
        (7, 1, "whole.ends[0]", json!(4)),
        (7, 1, "again", unset.clone()),
        (8, 1, "again", json!(6)),
        (8, 1, "wrapped", unset),
    ];
    let commands: Vec<String> = (cases.iter())
        .flat_map(|(hit, up, name, _)| {
            [format!("hit {hit}"), format!("up {up}"), format!("print {name}")]
        })
        .collect();
    let commands: Vec<&str> = commands.iter().map(String::as_str).collect();
    for build in [C_BUILDS[0], C_BUILDS[2]] {
        let run = launch(&build.of("callers.c"), &[], &["break measure"], &commands);
        let expected: Value = cases.iter().map(|(.., value)| value.clone()).collect();
        assert_eq!(run.printed(), expected, "{build:?}");
    }
}
