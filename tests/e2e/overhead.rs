//! The overhead limit and the hit rate. How closely a limit is kept is the benchmark's business.

use nsdb_tests::*;
use serde_json::json;

use crate::hazards::server;

fn flooded() -> (Server, Live) {
    let mut target = server();
    target.ask("flood 0");
    let shell = Live::attach(target.pid());
    (target, shell)
}

#[test]
fn a_costly_probe_is_warned_of_and_over_the_limit_disabled() {
    let (target, mut shell) = flooded();
    shell.send("count tick");
    shell.notice("warning: Probe 1 costs the target");
    let listed = shell.run("info breakpoints");
    assert!(listed.only("text")["probes"][0]["overhead_percent"].as_f64().unwrap() > 1.0);
    shell.send("set overhead-limit 1%");
    shell.notice("now disabled");
    eventually("the probe was out", || traces_in(target.pid()).is_empty());
    assert_contains(&shell.run("report").caveats(1), "over the overhead-limit");
}

#[test]
fn a_sampled_probe_keeps_coming_back_and_its_reports_say_so() {
    let (mut target, mut shell) = flooded();
    shell.send("set overhead-limit 10%\nset overhead-action sample\ncount checkout\ncount tick");
    assert_contains(&shell.notice("is now sampled"), "Probe 2");
    let is_in = |pid: u32| traces_in(pid).iter().filter(|at| at.contains("/server+")).count() == 2;
    for _ in 0..2 {
        eventually("the probe was out", || !is_in(target.pid()));
        let hits = |shell: &mut Live| shell.run("report 2").total(2);
        let before = hits(&mut shell);
        target.ask("serve 1");
        eventually("the probe counted again", || hits(&mut shell) > before);
    }
    let listed = shell.run("info breakpoints");
    assert_contains(&listed.only("text")["probes"][1]["approximate"].to_string(), "sampled");
    let run = shell.quit();
    assert_contains(&run.caveats(2), "sampled");
    assert_eq!((run.counts(1), run.caveats(1)), (json!([[2]]), String::new()));
}

#[test]
fn a_sampled_trace_pairs_no_entry_with_another_calls_return() {
    let (_target, mut shell) = flooded();
    shell.send("set overhead-limit 10%\nset overhead-action sample");
    shell.send("count tick if $retval != n + 1\ncount tick if $retval == n + 1");
    shell.notice("is now sampled");
    shell.run("continue 1s");
    let run = shell.quit();
    assert_eq!(run.counts(1), json!([]));
    assert!(run.counts(2)[0][0].as_u64() > Some(0));
    assert!(!run.messages().contains("never returned"), "{}", run.messages());
}

#[test]
fn the_limit_holds_while_the_shell_is_blocked() {
    let mut target = server();
    let (reader, writer) = std::io::pipe().unwrap();
    let pid = target.pid().to_string();
    let commands = ["set overhead-limit 5%", "break tick", "continue"];
    let mut shell = nsdb()
        .args(["--batch", "-p", &pid])
        .args(commands.iter().flat_map(|line| ["-ex", line]))
        .stdout(writer)
        .spawn()
        .unwrap();
    let is_probed = || traces_in(pid.parse().unwrap()).iter().any(|at| at.contains("/server+"));
    eventually("the probe was set", is_probed);
    target.ask("flood 0");
    eventually("the probe was out", || !is_probed());
    assert!(shell.try_wait().unwrap().is_none());
    drop((reader, target));
    shell.wait().unwrap();
}

#[test]
fn hits_over_the_hit_rate_are_counted_and_aggregates_miss_none() {
    let probes = ["set hit-rate 10", "break tick print n", "count tick"];
    let run = launch(&Build::GCC.of("server.c"), &["spin", "500"], &probes, &[]);
    assert!((10..1000).contains(&run.hits(1).len()), "{}", run.hits(1).len());
    assert_eq!(run.hits(1).len() as u64 + run.lost(1), 4000);
    assert_contains(run.of("lost")[0]["reason"].as_str().unwrap(), "hit-rate");
    assert_eq!(run.counts(2), json!([[4000]]));
}

#[test]
fn a_terminal_is_guarded_by_default_and_a_script_is_not() {
    let settings = ["show overhead-limit", "show overhead-action", "show hit-rate"];
    let shown = batch(nsdb(), &settings, &[]).messages();
    let mut terminal = Terminal::spawn(nsdb().args(settings.iter().flat_map(|c| ["-ex", c])), 100);
    for (scripted, interactive) in [
        ("overhead-limit is off", "overhead-limit is 10%"),
        ("overhead-action is disable", "overhead-action is sample"),
        ("hit-rate is off", "hit-rate is 100"),
    ] {
        assert_contains(&shown, scripted);
        terminal.expect(interactive);
    }
}
