//! The variables of libraries that come and go.

use nsdb_tests::*;
use serde_json::{Value, json};

fn edition(number: u32) -> String {
    let flags = format!("gcc -g -shared -fPIC -DEDITION={number}");
    Build(&flags).of("swapper.c").display().to_string()
}

/// A process that has opened and used the first edition, and a shell on it.
fn attached() -> (Server, Live) {
    let mut server = Server::start(&C_BUILDS[0].of("swapper.c"), &[]);
    server.ask(&edition(1));
    server.ask("use");
    let live = Live::attach(server.pid());
    (server, live)
}

fn is_unavailable(value: &Value) -> bool {
    value["$unavailable"].is_string()
}

#[test]
fn a_live_value_is_that_of_the_process_as_it_is_now() {
    let (mut server, mut live) = attached();
    let printed = live.run("print quota\nprint first_only\nprint edition").printed();
    assert_eq!(printed, json!([50, 11, 1]));
    server.ask(&edition(2));
    let printed = live.run("print edition\nprint first_only").printed();
    assert!(printed[0] == 2 && is_unavailable(&printed[1]), "{printed}");
    live.quit();
}

#[test]
fn a_probe_does_not_read_a_closed_library_from_its_successor() {
    let (mut server, mut live) = attached();
    live.run("break idle print edition");
    let mut edition_at_idle = |server: &mut Server| {
        server.ask("idle");
        live.next("hit")["values"]["edition"].clone()
    };
    assert_eq!(edition_at_idle(&mut server), 1);
    server.ask(&edition(2));
    assert!(is_unavailable(&edition_at_idle(&mut server)));
    live.quit();
}

#[test]
fn a_thread_local_is_not_read_from_the_block_of_a_closed_library() {
    let mut server = Server::start(&C_BUILDS[0].of("swapper.c"), &[]);
    for request in [&edition(1), "use", &edition(2)] {
        server.ask(request);
    }
    let mut live = Live::attach(server.pid());
    live.run("break idle print uses");
    for request in ["idle", "use", "idle"] {
        server.ask(request);
    }
    let [before, after] = [(); 2].map(|()| live.next("hit")["values"]["uses"].clone());
    assert!(is_unavailable(&before) && after == 201, "{before} {after}");
    live.quit();
}
