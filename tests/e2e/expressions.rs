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
