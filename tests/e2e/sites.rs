//! A probe that is moved for speed still stands for the instruction that was asked for.

use nsdb_tests::*;
use serde_json::json;

#[test]
fn a_computed_goto_does_not_count_as_a_call() {
    for flags in [
        "gcc -g -O1",
        "gcc -O1 -no-pie -fno-pie",
        "gcc -g -O1 -mindirect-branch=thunk",
        "clang -g -O1",
    ] {
        let run = launch(&Build(flags).of("sites.c"), &[], &["count threaded", "count tick"], &[]);
        assert_eq!((run.counts(1), run.counts(2)), (json!([[1]]), json!([[8]])), "{flags}");
    }
}

#[test]
fn a_probe_is_moved_onto_a_call_only_on_a_machine_without_shadow_stacks() {
    let run = launch(&Build::GCC.of("sites.c"), &[], &["count calls_first", "explain 1"], &[]);
    assert_eq!(run.counts(1), json!([[1]]));
    let has_them = std::fs::read_to_string("/proc/cpuinfo").unwrap().contains("user_shstk");
    assert_eq!(run.messages().contains("moved to"), !has_them, "{}", run.messages());
}
