//! A call that ends in a jump still has its result and its whole duration.

use nsdb_tests::*;
use serde_json::{Value, json};

const BUILDS: [Build; 8] = [
    Build("gcc -g -O2"),
    Build("clang -g -O2"),
    Build("gcc -g -O2 -fno-plt"),
    Build("gcc -g -O2 -fcf-protection -Wl,-z,ibtplt"),
    Build("gcc -g -O2 -static -fno-pie"),
    Build("gcc -g -O2 -mindirect-branch=thunk -mfunction-return=thunk"),
    Build("gcc -g -O2 -mindirect-branch=thunk-inline"),
    Build("clang -g -O2 -mretpoline"),
];

fn trace(build: Build, functions: &[&str]) -> Run {
    let probes: Vec<String> = functions.iter().map(|name| format!("trace {name}")).collect();
    let probes: Vec<&str> = probes.iter().map(String::as_str).collect();
    launch(&build.of("tail_calls.c"), &[], &probes, &["info breakpoints"])
}

fn never_returned(run: &Run) -> Vec<u64> {
    let probes = run.only("text")["probes"].as_array().unwrap();
    probes.iter().map(|probe| probe["never_returned"].as_u64().unwrap()).collect()
}

/// Each function, its results, and whether it takes 20 ms.
fn assert_results(expected: &[(&str, Value, bool)]) {
    for build in BUILDS {
        let run = trace(build, &expected.iter().map(|(name, ..)| *name).collect::<Vec<_>>());
        for (probe, (name, results, is_slow)) in (1..).zip(expected) {
            assert_eq!(&run.column(probe, "/retval"), results, "{build:?} {name}");
            let least = if *is_slow { 20_000_000 } else { 0 };
            let is_whole = |hit: &&Value| hit["latency_ns"].as_u64().is_some_and(|ns| ns >= least);
            assert!(run.hits(probe).iter().all(is_whole), "{build:?} {name}");
        }
        assert_eq!(never_returned(&run), vec![0; expected.len()], "{build:?}");
    }
}

#[test]
fn a_function_with_known_callers_is_seen_to_end_wherever_it_jumps() {
    assert_results(&[
        ("by_pointer", json!([2, 4]), true),
        ("into_library", json!([0, 0]), true),
        ("by_pointer_into_library", json!([9, 8]), false),
        ("only_a_jump", json!([-1, -2]), false),
        ("either_way", json!([10, 2]), true),
        ("inner", json!([6, 8]), true),
        ("outer", json!([6, 8]), true),
    ]);
}

#[test]
fn a_callback_is_followed_into_its_callee() {
    assert_results(&[
        ("callback_into_library", json!([255, 15]), false),
        ("callback_into_ifunc", json!([3, 2]), false),
        ("callback_by_pointer", json!([6, 8]), true),
    ]);
}

#[test]
fn a_librarys_callers_are_found_in_the_program() {
    let library = Build("gcc -g -O2 -shared -fPIC").of("tail_calls.c");
    for flag in ["-fplt", "-fno-plt"] {
        let program =
            Build(&format!("gcc -g -O2 {flag} {}", library.display())).of("tail_caller.c");
        let run = launch(&program, &[], &["trace by_pointer_into_library"], &[]);
        assert_eq!(run.column(1, "/retval"), json!([7]), "{flag}");
    }
}

#[test]
fn an_end_that_is_not_seen_is_not_made_up() {
    let run = trace(Build::GCC, &["callback_out_of_sight", "abandons", "is_even"]);
    let left = json!({"$unavailable": "left by a tail call"});
    assert_eq!(run.column(1, "/retval"), json!([left, left]));
    assert_eq!(run.column(2, "/values/n"), json!([1, 3]));
    assert_eq!(run.column(2, "/retval"), json!([2, 4]));
    assert_eq!(run.column(3, "/values/n"), json!([4, 2, 0]));
    assert_eq!(run.hits(3)[2]["retval"], 1);
    assert_eq!(never_returned(&run), [0, 2, 0]);
}
