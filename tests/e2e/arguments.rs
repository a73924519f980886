//! Arguments and results that the optimizer moves, or that the debug information misdescribes.

use nsdb_tests::*;
use serde_json::{Value, json};

const OPTIMIZED: [Build; 2] = [Build("g++ -g -O2"), Build("clang++ -g -O2")];

/// The values of the one hit of a probe.
fn values(build: Build, probe: &str) -> Value {
    launch(&build.of("arguments.cpp"), &[], &[probe], &[]).only("hit")["values"].clone()
}

#[track_caller]
fn assert_not_wrong(value: &Value, expected: i64) {
    assert!(*value == expected || value["$unavailable"].is_string(), "{value} is not {expected}");
}

#[test]
fn a_numbered_argument_keeps_its_number_when_an_earlier_one_is_removed() {
    for build in OPTIMIZED {
        let shown = values(build, "break narrowed print $arg1, $arg2, $arg3");
        assert_not_wrong(&shown["$arg1"], 1);
        assert_eq!([&shown["$arg2"], &shown["$arg3"]], [2, 3], "{build:?}");
    }
}

#[test]
fn an_object_is_not_confused_with_its_address_on_the_stack() {
    for build in CPP_BUILDS {
        assert_eq!(
            values(build, "break seventh")["last"],
            json!({"id": 41, "uses": 2}),
            "{build:?}"
        );
    }
}

#[test]
fn an_argument_that_is_never_read_may_not_have_been_passed() {
    for build in OPTIMIZED {
        assert_not_wrong(&values(build, "break ignoring print unused.first")["unused.first"], 601);
        let shown = values(build, "break reused");
        assert_not_wrong(&shown["scratch"], 77);
        assert_eq!(shown["step"], 2, "{build:?}");
    }
}

#[test]
fn the_convention_supplies_the_members_that_are_not_described() {
    for build in OPTIMIZED {
        let shown = values(build, "break spelled print letters.each[0], letters.each[3]");
        assert_eq!(shown, json!({"letters.each[0]": 5, "letters.each[3]": 3}), "{build:?}");
    }
}

#[test]
fn a_bitfield_that_is_described_as_a_whole_byte_is_not_misread() {
    for build in OPTIMIZED {
        let header = &values(build, "break level_of print *header")["*header"];
        assert_not_wrong(&header["level"], -55);
        assert_eq!(header["flag"], -1, "{build:?}");
    }
}

#[test]
fn a_wide_vector_is_returned_in_memory_without_avx() {
    let run = launch(&OPTIMIZED[0].of("arguments.cpp"), &[], &["trace spread"], &[]);
    assert_eq!(run.column(1, "/retval"), json!([[3, 4, 5, 6, 7, 8, 9, 10]]));
}

#[test]
fn rust_aggregates_are_found_whichever_way_they_travel() {
    for build in crate::languages::RUST_BUILDS {
        let probes = ["break seventh print triple, last", "trace tight", "trace colour"];
        let run = launch(&build.of("arguments.rs"), &[], &probes, &[]);
        assert_eq!(
            run.column(1, "/values"),
            json!([{"triple": [4, 5, 6], "last": 7}]),
            "{build:?}"
        );
        assert_eq!(run.column(2, "/retval"), json!([{"wide": 1, "narrow": -4}]), "{build:?}");
        assert_eq!(
            run.column(3, "/retval"),
            json!([{"red": 7, "green": 8, "blue": 9}]),
            "{build:?}"
        );
    }
}
