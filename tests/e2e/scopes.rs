//! A name means what it does in the source at that place.

use nsdb_tests::*;
use serde_json::{Value, json};

const BUILDS: [Build; 2] = [Build("g++ -g -O0"), Build("clang++ -g -O0")];

#[test]
fn blocks_classes_and_namespaces_come_before_the_globals() {
    let (local, lambda) = (line_of("scopes.cpp", "local"), line_of("scopes.cpp", "lambda"));
    let cases = [
        ("in_namespace", "v, a::v, ::v, ((Header *)p)->id", json!([3, 2, 1, 11])),
        ("in_other", "v, ((Header *)p)->id, s == State::Ok", json!([1, 20, 1])),
        (&local, "v, Idle + 0, sizeof(struct node)", json!([3, 30, 3])),
        ("Derived::method", "count, Idle + 0, Base::x, Side::x", json!([200, 1, 4, 6])),
        (&lambda, "v", json!([41])),
        ("in_template", "N", json!([8])),
        (
            "objects",
            "sizeof(node), sizeof(Derived), -Idle, derived->hidden, derived->count, row[1]@2",
            json!([8, 20, -3, 9, 200, [2, 3]]),
        ),
    ];
    let probes = cases.each_ref().map(|(place, names, _)| format!("break {place} print {names}"));
    for build in BUILDS {
        let run = launch(&build.of("scopes.cpp"), &[], &probes.each_ref().map(String::as_str), &[]);
        for (probe, (place, names, expected)) in (1..).zip(&cases) {
            let values = &run.hits(probe)[0]["values"];
            let found: Value = names.split(", ").map(|name| values[name].clone()).collect();
            assert_eq!(found, *expected, "{build:?} at {place}");
        }
    }
}

#[test]
fn each_field_of_a_class_is_shown_once_under_a_name_of_its_own() {
    for build in BUILDS {
        let probe = "break objects print *diamond, *derived, row[1]@3";
        let run = launch(&build.of("scopes.cpp"), &[], &[probe], &[]);
        let values = &run.hits(1)[0]["values"];
        assert_eq!(values["*diamond"], json!({"Shared::h": 1, "r": 3, "h": 2}));
        let derived = json!({"x": 4, "hidden": 5, "stage": "Idle", "Side::x": 6, "v": 41});
        assert_eq!(values["*derived"], derived);
        assert_contains(&values["row[1]@3"].to_string(), "out of range");
    }
}

#[test]
fn what_has_no_one_meaning_is_refused() {
    let program = BUILDS[0].of("scopes.cpp");
    for (expression, why) in [("derived->x", "in both"), ("queue[0]@2", "not in a row")] {
        let run = batch(
            nsdb(),
            &[&format!("break objects print {expression}")],
            &[program.to_str().unwrap()],
        );
        assert_contains(&run.messages(), why);
    }
}
