//! Expressions on objects whose size, encoding or address has to be worked out.

use nsdb_tests::*;
use serde_json::{Value, json};

/// Prints the expressions at the first hit of `location`, and compares each with its value.
#[track_caller]
fn assert_printed(build: Build, source: &str, location: &str, cases: &[(&str, Value)]) {
    let expressions: Vec<&str> = cases.iter().map(|(expression, _)| *expression).collect();
    let probe = format!("tbreak {location} print {}", expressions.join(", "));
    let run = launch(&build.of(source), &[], &[&probe], &[]);
    for (expression, expected) in cases {
        assert_eq!(
            shape(&run.hits(1)[0]["values"][expression]),
            *expected,
            "{build:?} {expression}"
        );
    }
}

#[test]
fn variable_length_arrays_have_all_their_dimensions() {
    for build in [C_BUILDS[0], C_BUILDS[2]] {
        let cases = [
            ("grid", json!([[0, 1, 2], [100, 101, 102]])),
            ("marks", json!([[0, 1], [0, -1]])),
            ("grid[1]", json!([100, 101, 102])),
            ("grid[1][2]", json!(102)),
            ("**(grid + 1)", json!(100)),
            ("(&grid[0])[1][1]", json!(101)),
            ("sizeof grid", json!(24)),
            ("len(*grid)", json!(3)),
        ];
        assert_printed(build, "grids.c", &line_of("grids.c", "filled"), &cases);
    }
    // Clang describes neither of these.
    let cases = [("last", json!([100, 101, 102]))];
    assert_printed(C_BUILDS[0], "grids.c", &line_of("grids.c", "filled"), &cases);
    let cases = [("table", json!({"*": [0, 1, 2]})), ("table[1][2]", json!(102))];
    assert_printed(C_BUILDS[0], "grids.c", &line_of("grids.c", "passed"), &cases);
}

#[test]
fn wide_strings_are_text() {
    let label = json!({
        "title": "Größe", "broken": [97, 0xd800], "brief": "é",
        "lengthy": "longer than any small buffer", "view": "view",
    });
    let cases = [
        ("name", json!("Größe")),
        ("utf16", json!("a😀b")),
        ("utf32", json!("λ😀")),
        ("*label", label),
        ("len(name)", json!(5)),
        ("str(name, 2)", json!("Gr")),
        ("label->lengthy[1]", json!(111)),
    ];
    for build in [CPP_BUILDS[1], CPP_BUILDS[2], Build("clang++ -std=c++20 -g")] {
        assert_printed(build, "texts.cpp", "show", &cases);
    }
}

#[test]
fn wide_strings_compare_and_are_counted_by_content() {
    let conditions = [
        (r#"name == "Größe""#, "Größe"),
        (r#"name == "end" && name != "ending" && name != "en""#, "end"),
        ("name == label->title", "Größe"),
        (r#"startswith(name, "en") && label->brief == "é""#, "end"),
        (r#"contains(utf16, "😀b")"#, "Größe"),
        (r#"!contains(utf16, "a")"#, "end"),
    ];
    let probes = conditions.map(|(condition, _)| format!("count show by name if {condition}"));
    let probes: Vec<&str> =
        probes.iter().map(String::as_str).chain(["break show print name"]).collect();
    let run = launch(&CPP_BUILDS[1].of("texts.cpp"), &[], &probes, &[]);
    for (probe, (condition, name)) in (1..).zip(conditions) {
        assert_eq!((run.counts(probe), run.lost(probe)), (json!([[name, 1]]), 0), "{condition}");
    }
    assert_eq!(run.column(7, "/values/name"), json!(["Größe", "end"]));
}

#[test]
fn a_buffer_keeps_the_bytes_after_a_zero() {
    let probes = [
        "count put by buf(key, size)",
        "count put by str(key, size)",
        r#"break put print buf(key, size) if buf(key, size) != "k""#,
    ];
    let run = launch(&CPP_BUILDS[1].of("texts.cpp"), &[], &probes, &[]);
    assert_eq!(run.counts(1), json!([["k", 1], ["k\0a", 1], ["k\0b", 1]]));
    assert_eq!(run.counts(2), json!([["k", 3]]));
    assert_eq!(run.column(3, "/values/buf(key, size)"), json!(["k\0a", "k\0b"]));
}

#[test]
fn a_cast_between_a_class_and_its_base_moves_the_pointer() {
    let cases = [
        ("((Writer *)stream)->pending", json!(20)),
        ("((Stream *)writer)->descriptor", json!(30)),
        ("((Counted *)writer)->references", json!(2)),
        ("((Counted *)stream)->references", json!(2)),
        ("((Writer)*stream).pending", json!(20)),
        ("((Link *)(BySize *)entry)->next", json!(5)),
        ("(Stream *)none", json!(null)),
        ("stream == writer && counted == stream", json!(1)),
        ("(void *)stream == (void *)writer", json!(0)),
    ];
    for build in [CPP_BUILDS[1], CPP_BUILDS[2]] {
        assert_printed(build, "bases.cpp", "copy", &cases);
    }
    let program = CPP_BUILDS[1].of("bases.cpp");
    for (cast, why) in [("(Link *)entry", "more than one"), ("(Stream *)counted", "virtual base")] {
        let probe = format!("break copy print {cast}");
        assert_contains(&batch(nsdb(), &[&probe], &[program.to_str().unwrap()]).messages(), why);
    }
}
