//! Rust's trait objects, times, addresses and expressions.

use std::path::PathBuf;

use nsdb_tests::*;
use serde_json::json;

use crate::go_values::assert_selects;

fn programs() -> [PathBuf; 2] {
    let build = |level| format!("rustc --edition=2021 -g -Awarnings -Copt-level={level}");
    [0, 3].map(|level| Build(&build(level)).of("everyday.rs"))
}

#[test]
fn trait_objects_times_and_addresses_are_shown_as_what_they_are() {
    for program in programs() {
        let probes = [
            "break hold print *held, *peer",
            "count hold by held.boxed.width, held.shared.width, held.counted",
        ];
        let run = launch(&program, &[], &probes, &[]);
        let values = &run.hits(1)[0]["values"];
        let expected = json!({
            "boxed": {"width": 1, "name": "boxed", "$type": "everyday::Rect"},
            "borrowed": {"width": 2, "$type": "everyday::Aligned"},
            "shared": {"width": 3, "$type": "everyday::Aligned"},
            "counted": {"width": 4, "name": "counted", "$type": "everyday::Rect"},
            "number": -5,
        });
        assert_eq!(values["*held"], expected);
        assert_eq!(run.counts(2), json!([[1, 3, "everyday::Rect", 1]]));
        let peer = &values["*peer"];
        let shown = json!([peer["short"], peer["long"], peer["ip"], peer["since"]]);
        assert_eq!(
            shown,
            json!(["10.0.0.7:8080", "[fe80::1:2]:443", "::1", "2024-03-09T12:30:00.25Z"])
        );
        let started = peer["started"].as_str().unwrap().strip_prefix("boot+").unwrap();
        let now = rustix::time::clock_gettime(rustix::time::ClockId::Monotonic).tv_sec as f64;
        let age = now + 1.0 - started.trim_end_matches('s').parse::<f64>().unwrap();
        assert!((0.0..PATIENCE.as_secs_f64()).contains(&age), "{started}");
    }
}

#[test]
fn conditions_mean_what_they_do_in_rust() {
    for program in programs() {
        assert_selects(
            &program,
            "break handle if {} print request.id",
            &[
                ("request.flags & 4 != 0", &[1, 3]),
                ("request.flags & !4 == 0", &[1]),
                ("!request.is_cached & !(request.id == 2)", &[3]),
                ("request.size == 1 << 40", &[3]),
                ("request.size as u8 == 3u8 || request.size == 1_000", &[1, 2]),
                ("request.retries == Some(3)", &[1]),
                ("Some(1) != request.retries", &[1, 2]),
                ("request.retries.is_none() || request.outcome == Ok(None)", &[2, 3]),
                (r#"request.outcome == Ok(Some(7)) || request.outcome == Err("gone")"#, &[1, 2]),
                ("request.outcome.is_ok() && !request.ports.is_empty()", &[1, 3]),
                (r#"request.step == Step::Move(_, "up") && request.step != Move(2, _)"#, &[2]),
                ("request.took > 1s", &[1, 3]),
                ("request.ports.len() > 2 && request.ports[1..3][1] == 8080", &[1]),
            ],
        );
    }
}

#[test]
fn a_duration_is_text_for_people_and_keeps_its_fields_in_json() {
    let [program, _] = programs();
    let probe = "tbreak handle print request.took";
    let run = launch(&program, &[], &[probe], &[]);
    assert_eq!(run.hits(1)[0]["values"]["request.took"]["secs"], 1);
    let commands = [probe, "run", "continue"].into_iter().flat_map(|line| ["-ex", line]);
    assert_contains(
        &tool(nsdb().arg("--batch").args(commands).arg("--").arg(&program)),
        "request.took = 1.5s",
    );
}
