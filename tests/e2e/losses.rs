//! Hits that cannot be reported are counted, and those that cannot be counted are announced.

use nsdb_tests::*;
use rustix::process::Signal;
use serde_json::json;

use crate::hazards::{plugin, server};

#[test]
fn reported_plus_lost_is_what_happened() {
    let run = launch(
        &Build::GCC.of("server.c"),
        &["spin", "5000"],
        &["set buffer-size 4k", "break tick print n, label"],
        &["info breakpoints"],
    );
    assert!(run.lost(1) > 0);
    assert_eq!(run.hits(1).len() as u64 + run.lost(1), 40_000);
    let listed = &run.only("text")["probes"][0];
    assert_eq!(
        (&listed["hits"], &listed["lost"]),
        (&json!(run.hits(1).len()), &json!(run.lost(1)))
    );
}

#[test]
fn a_library_that_is_loaded_during_a_flood_is_noticed() {
    let (mut target, request) = (server(), format!("plugin {}", plugin().display()));
    let mut shell = Live::attach(target.pid());
    shell.run("set buffer-size 4k\nbreak tick print n\ncount libplugin:plugin_work");
    shell.signal(Signal::STOP);
    target.ask("spin 500");
    target.ask(&request);
    shell.signal(Signal::CONT);
    shell.notice("is now set");
    target.ask(&request);
    let run = shell.quit();
    assert!(run.lost(1) > 0);
    assert_eq!(run.counts(2), json!([[1]]));
    assert_contains(&run.caveats(2), "ran before the probe was set");
}

#[test]
fn probes_outlive_one_thread_after_another() {
    let mut target = server();
    target.ask("retire 0");
    let mut shell = Live::attach(target.pid());
    shell.run("count checkout");
    let count = |shell: &mut Live| shell.run("report").total(1);
    let mut calls = 0;
    for _ in 0..3 {
        target.ask("retire 0");
        let before = count(&mut shell);
        eventually("a call was counted", || {
            target.ask("serve 1");
            calls += 1;
            count(&mut shell) > before
        });
    }
    let run = shell.quit();
    assert!(run.counts(1) == json!([[calls]]) || run.caveats(1).contains("set again"), "{run:#?}");
}

#[test]
fn nothing_is_missed_while_short_threads_hand_over_to_each_other() {
    let mut target = Server::start(&Build::GCC.of("writers.c"), &["relay"]);
    let mut shell = Live::attach(target.pid());
    shell.run("count step\nwatch level");
    target.send("go");
    shell.next("exit");
    let run = shell.quit();
    assert_eq!(run.hits(2).len() as u64 + run.lost(2), 600);
    assert!(run.total(1) == 600 || !run.caveats(1).is_empty(), "{}", run.total(1));
}

#[test]
fn every_write_of_racing_threads_is_reported_or_counted() {
    let run = launch(&Build::GCC.of("writers.c"), &["race"], &["watch level"], &[]);
    assert_eq!(run.hits(1).len() as u64 + run.lost(1), 4000);
    let mut changes: Vec<_> =
        run.hits(1).iter().map(|hit| (hit["old"].as_u64(), hit["new"].as_u64())).collect();
    changes.sort();
    assert!(changes.windows(2).all(|pair| pair[0].1 == pair[1].0), "{changes:?}");
    assert_eq!((changes[0].0, changes[changes.len() - 1].1), (Some(0), Some(4000)));
}

#[test]
fn a_write_by_the_kernel_is_a_change() {
    let run = launch(&Build::GCC.of("writers.c"), &["read"], &["watch level"], &[]);
    assert_eq!(run.column(1, "/old"), json!([0, 10, 20]));
    assert_eq!(run.column(1, "/new"), json!([10, 20, 30]));
}

#[test]
fn a_count_that_was_disabled_for_a_time_says_so_until_it_is_reset() {
    let mut target = server();
    let mut shell = Live::attach(target.pid());
    assert_eq!(shell.run("count checkout\nreport").caveats(1), "");
    shell.run("disable 1");
    target.ask("serve 1");
    assert_contains(&shell.run("enable 1\nreport").caveats(1), "disabled for a time");
    assert_eq!(shell.run("reset").of("error").len(), 0);
    assert_eq!(shell.run("report").caveats(1), "");
}
