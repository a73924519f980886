//! What a probe really costs a busy target, as the target measures it, beside the limit that is set.

use nsdb_tests::*;

const PROBES: [&str; 4] =
    ["count handle", "hist handle $latency", "stack handle", "break handle if request->hash != 1"];
const LIMITS: [u32; 2] = [2, 10];
const SECONDS: &str = "8";

fn cost_percent(probe: &str, limit: Option<u32>) -> f64 {
    let mut target = Server::start(&Build::GCC.of("busy.c"), &[]);
    let pid = target.pid().to_string();
    let mut shell = Live::spawn(nsdb().args(["--output", "/dev/null", "-p", &pid]));
    let limit = limit.map_or("off".into(), |limit| format!("{limit}%"));
    shell.send(&format!("set overhead-action sample\nset overhead-limit {limit}\n{probe}"));
    eventually("the probe was set", || {
        traces_in(target.pid()).iter().any(|at| at.contains("/busy+"))
    });
    target.ask(SECONDS).parse().unwrap()
}

pub fn measure() {
    println!("\n| Probe | No limit | {}% | {}% |\n|---|---|---|---|", LIMITS[0], LIMITS[1]);
    for probe in PROBES {
        let [low, high] = LIMITS.map(|limit| cost_percent(probe, Some(limit)));
        println!("| `{probe}` | {:.0}% | {low:.1}% | {high:.1}% |", cost_percent(probe, None));
    }
}
