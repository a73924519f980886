//! Processes as they run in production. `launch` checks that each target behaves as it does untraced.

use std::path::PathBuf;
use std::process::Command;

use nsdb_tests::*;
use serde_json::json;

pub fn plugin() -> PathBuf {
    Build(&format!(
        "gcc -g -O2 -shared -fPIC -Wl,--version-script={}",
        source("plugin.map").display()
    ))
    .of("plugin.c")
}

pub fn linked() -> PathBuf {
    let directory = plugin().parent().unwrap().display().to_string();
    Build(&format!("gcc -g -O2 -fno-builtin -L{directory} -lplugin -Wl,-rpath,{directory}"))
        .of("linked.c")
}

pub fn server() -> Server {
    Server::start(&Build::GCC.of("server.c"), &[])
}

fn refusal(location: &str) -> String {
    let run = batch(
        nsdb(),
        &[&format!("break {location}")],
        &[Build::GCC.of("hazards.c").to_str().unwrap()],
    );
    assert_eq!(run.status, Some(1), "{location}");
    run.messages()
}

#[test]
fn unsafe_instructions_get_an_equivalent_site_or_a_refusal() {
    let probes = [
        "break avx_first print $rdi != 0",
        "break red_zone+5 print $rdi",
        "break repeats+5 print $rcx",
        "count shared_tail",
        "count has_data",
        "explain 1",
        "explain 2",
    ];
    let run = launch(
        &Build::GCC.of("hazards.c"),
        &["instructions"],
        &probes[..2].iter().chain(&probes[3..]).copied().collect::<Vec<_>>(),
        &[],
    );
    assert_eq!(run.stdout, "-1 77 80 40 2 1\n");
    assert_eq!((run.hits(1).len(), run.column(2, "/values/$rdi")), (1, json!([77])));
    assert_eq!((run.counts(3), run.counts(4)), (json!([[1]]), json!([[1]])));
    assert_eq!(run.messages().matches("moved to").count(), 2);
    assert_eq!(
        launch(&Build::GCC.of("hazards.c"), &["instructions"], &probes[2..3], &[])
            .column(1, "/values/$rcx"),
        json!([40])
    );
    assert_contains(&refusal("avx_store"), "VEX");
}

#[test]
fn only_proven_instruction_boundaries_are_probed() {
    assert_contains(&refusal("red_zone+1"), "it is inside `mov");
    assert_contains(&refusal("has_data+3"), "not a proven instruction boundary");
    assert_contains(&refusal("red_zone+999"), "outside red_zone");
    assert_contains(&refusal("*0x40"), "not in executable code");
}

#[test]
fn a_target_under_seccomp_is_traced_without_uretprobes() {
    let mut target = Server::start(&Build::GCC.of("hazards.c"), &["seccomp"]);
    let mut shell = Live::attach(target.pid());
    assert_contains(&shell.attempt("set fast-returns on\ntrace work").messages(), "seccomp");
    shell.run("set fast-returns off\ntrace work");
    assert_eq!(target.ask("a"), "b");
    assert_eq!(shell.next("hit")["retval"], 98);
    target.finish();
}

#[test]
fn a_string_on_pages_that_are_not_resident_is_read() {
    assert_eq!(
        launch(&Build::GCC.of("hazards.c"), &["cold"], &["break show"], &[])
            .column(1, "/values/text"),
        json!(["on two cold pages"])
    );
}

#[test]
fn a_page_that_the_probed_thread_must_supply_is_not_waited_for() {
    assert_pager_is_not_blocked("userfaultfd");
}

#[test]
fn every_linker_and_kind_of_executable_works() {
    for flags in [
        "clang -g -O2 -fuse-ld=lld",
        "gcc -g -O2 -fuse-ld=mold",
        "gcc -g -O2 -no-pie",
        "clang -g -O2 -fuse-ld=lld -no-pie",
        "gcc -g -O2 -static",
        "gcc -g -O2 -static-pie",
    ] {
        let run = launch(
            &Build(flags).of("values.c"),
            &[],
            &["break inspect print counter, motto, per_thread, all->callback", "trace forgets"],
            &[],
        );
        assert_eq!(
            run.column(1, "/values"),
            json!([{"counter": -7, "motto": "keep running", "per_thread": 11, "all->callback": {"*": "twice"}}]),
            "{flags}"
        );
        assert_eq!(run.column(2, "/retval"), json!([104]), "{flags}");
    }
}

#[test]
fn libraries_are_probed_before_their_constructors_run() {
    let run = launch(
        &linked(),
        &["four"],
        &[
            "trace plugin_helper",
            "break libplugin:plugin_work print plugin_calls, plugin_local",
            "break libc:fopen",
        ],
        &["bt"],
    );
    assert_eq!(run.column(1, "/values/n"), json!([-1, 1]));
    assert_eq!(run.column(2, "/values"), json!([{"plugin_calls": 140, "plugin_local": 4}]));
    assert_eq!(run.column(3, "/values"), json!([{"filename": "/no/such/file", "mode": "rb"}]));
    assert_eq!(Run::functions(run.only("backtrace")).last(), Some(&"main"));
}

#[test]
fn ifuncs_and_symbol_versions_resolve_to_the_code_that_runs() {
    let run = launch(
        &linked(),
        &["four"],
        &["trace versioned", "trace dispatched", "trace libc:strlen if str($arg1) == \"four\""],
        &[],
    );
    assert_eq!(run.column(1, "/retval"), json!([11, 22]));
    assert_eq!(
        (run.column(2, "/retval"), run.column(2, "/function")),
        (json!([30]), json!(["dispatched"]))
    );
    assert_eq!(run.column(3, "/retval"), json!([4]));

    let mut target = server();
    let mut shell = Live::attach(target.pid());
    shell.run("break libc:strcspn if str($arg1) == \"serve 1\" print str($arg2)");
    assert_eq!(shell.run("info breakpoints").only("text")["probes"][0]["sites"], 1);
    target.ask("serve 1");
    assert_eq!(shell.next("hit")["values"]["str($arg2)"], " ");
}

fn serves_and_is_seen(
    target: &mut Server,
    shell: &mut Live,
    request: &str,
    id: u64,
) -> serde_json::Value {
    target.ask(&format!("{request} {id}"));
    let hit = shell.next("hit");
    assert_eq!(hit["values"]["order->id"], id);
    hit
}

#[test]
fn later_threads_are_covered_and_the_target_is_never_ptraced() {
    let mut target = server();
    let mut shell = Live::attach(target.pid());
    shell.run("break checkout print order->id");
    let hit = serves_and_is_seen(&mut target, &mut shell, "thread", 3);
    assert!(hit["pid"] == target.pid() && hit["tid"] != target.pid());
    assert_contains(
        &std::fs::read_to_string(format!("/proc/{}/status", target.pid())).unwrap(),
        "TracerPid:\t0",
    );
    target.finish();
    assert_eq!(shell.next("exit")["pid"], target.pid());
}

#[test]
fn a_deleted_and_replaced_binary_is_read_from_what_is_mapped() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("server");
    tool(Command::new("cp").arg(Build::GCC.of("server.c")).arg(&path));
    let mut target = Server::start(&path, &[]);
    std::fs::remove_file(&path).unwrap();
    tool(Command::new("cp").arg(Build::GCC.of("values.c")).arg(&path));
    let mut shell = Live::attach(target.pid());
    shell.run("break checkout print order->id");
    serves_and_is_seen(&mut target, &mut shell, "serve", 4);
}

#[test]
fn a_process_whose_main_thread_has_exited_is_traced() {
    let mut target = server();
    let mut earlier = Live::attach(target.pid());
    earlier.run("break checkout print order->id");
    target.ask("retire 0");
    eventually("the main thread exited", || {
        std::fs::read_to_string(format!("/proc/{}/stat", target.pid())).unwrap().contains(") Z")
    });
    let mut later = Live::attach(target.pid());
    assert_eq!(
        later.run("break checkout print order->id\nprint greeting").printed(),
        json!(["hello"])
    );
    serves_and_is_seen(&mut target, &mut later, "serve", 5);
    // Without uprobe_multi the probes end with their thread, which nsdb says as it sets them again.
    if earlier.until(|report| report["type"] == "hit" || report.to_string().contains("set again"))["type"]
        != "hit"
    {
        serves_and_is_seen(&mut target, &mut earlier, "serve", 6);
    }
    target.finish();
}

#[test]
fn a_pending_probe_is_set_when_its_library_is_loaded() {
    let (mut target, request) = (server(), format!("plugin {}", plugin().display()));
    let mut shell = Live::attach(target.pid());
    assert_contains(&shell.run("trace libplugin:plugin_work").messages(), "pending");
    target.ask(&request);
    assert_contains(&shell.notice("is now set"), "earlier calls in it were missed");
    let result: u64 = target.ask(&request).parse().unwrap();
    shell.until(|report| report["retval"] == result);

    shell.run("break plugin_helper print plugin_local");
    target.ask(&request);
    assert_eq!(shell.until(|report| report["probe"] == 2)["values"]["plugin_local"], 6);
}

#[test]
fn children_are_followed_only_when_asked() {
    let mut target = server();
    let mut shell = Live::attach(target.pid());
    shell.run("break checkout print order->id\nset follow-fork on");
    let child: u64 = target.ask("fork 0").parse().unwrap();
    shell.notice(&format!("Following process {child}"));
    assert_eq!(serves_and_is_seen(&mut target, &mut shell, "serve", 7)["pid"], child);

    shell.run("set follow-fork off");
    target.ask("fork 0");
    shell.notice("Its children are not probed");
    assert_eq!(target.ask("serve 8"), "809");
    target.finish();
    assert_eq!(shell.quit().of("hit").len(), 1);
}

#[test]
fn a_child_that_is_not_followed_loses_its_breakpoints() {
    let mut target = server();
    let mut shell = Live::attach(target.pid());
    shell.run("trace checkout\ncount libc:malloc");
    let child: u32 = target.ask("fork 0").parse().unwrap();
    eventually("the child was clean", || traces_in(child).is_empty());
    assert!(!traces_in(target.pid()).is_empty());
    assert_eq!(target.ask("serve 8"), "809");
    target.finish();
}

#[test]
fn an_exec_is_announced_and_the_probes_are_set_again() {
    let mut target = server();
    let mut shell = Live::attach(target.pid());
    shell.run("break checkout print order->id, greeting");
    assert_eq!(target.ask("exec 0"), "ready");
    shell.notice("called exec");
    assert_eq!(shell.run("print greeting").printed(), json!(["hello"]));
    assert_eq!(
        serves_and_is_seen(&mut target, &mut shell, "serve", 9)["values"]["greeting"],
        "hello"
    );
    target.finish();
    assert_eq!(shell.quit().of("hit").len(), 1);
}

fn child_of(pid: u32) -> u32 {
    tool(Command::new("pgrep").args(["-P", &pid.to_string()])).trim().parse().unwrap()
}

#[test]
fn a_target_in_a_container_is_traced_with_the_pids_of_the_host() {
    let directory = tempfile::tempdir().unwrap();
    let script = format!(
        "mount -t tmpfs none {0} && cp {1} {0}/contained && exec {0}/contained",
        directory.path().display(),
        Build::GCC.of("server.c").display()
    );
    let mut target = Server::spawn(clean_command("unshare").args([
        "--mount",
        "--pid",
        "--fork",
        "--kill-child",
        "--mount-proc",
        "sh",
        "-c",
        &script,
    ]));
    assert!(!directory.path().join("contained").exists());
    let pid = child_of(target.pid());
    let mut shell = Live::attach(pid);
    shell.run("break checkout print order->id");
    assert_eq!(serves_and_is_seen(&mut target, &mut shell, "serve", 2)["pid"], pid);
    assert_eq!(target.ask("pid 0"), "1");
    target.finish();
}

#[test]
fn nsdb_in_a_pid_namespace_shows_the_pids_of_that_namespace() {
    let mut command = clean_command("unshare");
    command.args(["--pid", "--fork", "--mount-proc"]).arg(nsdb_path());
    let program = Build::GCC.of("server.c");
    let run = batch(
        command,
        &["break checkout if $pid == $tid print $pid", "stack checkout", "run", "continue"],
        &["--", program.to_str().unwrap(), "serve", "1", "pid", "0"],
    );
    let pid: u64 = run.stdout.lines().last().unwrap().parse().unwrap();
    assert!(pid < 100, "{run:#?}");
    assert_eq!(
        (run.column(1, "/pid"), run.column(1, "/values/$pid")),
        (json!([pid]), json!([pid]))
    );
    assert!(Run::functions(&run.only("stacks")["rows"][0]).contains(&"main"));
}

#[test]
fn killing_nsdb_leaves_the_target_running_and_unchanged() {
    let mut target = server();
    target.ask("flood 0");
    let commands = [
        "trace tick",
        "break checkout",
        "hist tick $latency",
        "stack tick",
        "watch served",
        "delete 1",
    ];
    for done in 0..=commands.len() {
        let mut shell = Live::attach(target.pid());
        shell.run(&format!(
            "set history-size 1\n{}",
            commands[..done].join("\n").replace("trace tick", "trace tick if $retval == 0")
        ));
        assert_eq!(traces_in(target.pid()).is_empty(), done == 0);
        shell.kill();
        assert_eq!(target.ask("serve 1"), "102");
    }
    target.finish();
}

#[test]
fn nothing_of_a_killed_nsdb_stays_in_the_kernel() {
    let target = server();
    let mut shell = Live::attach(target.pid());
    shell.run("trace checkout\ncount tick");
    let details: String = std::fs::read_dir(format!("/proc/{}/fdinfo", shell.pid()))
        .unwrap()
        .flatten()
        .filter_map(|entry| std::fs::read_to_string(entry.path()).ok())
        .collect();
    let ids = |label: &str| {
        details
            .lines()
            .filter_map(|line| line.strip_prefix(label)?.trim().parse::<u32>().ok())
            .collect::<Vec<_>>()
    };
    // The commands that open a program, a map and a link by its id.
    let objects = [(13, ids("prog_id:")), (14, ids("map_id:")), (30, ids("link_id:"))];
    let exists = |command: i32, id: u32| {
        // SAFETY: the attributes are three words, and hold no pointer.
        let fd = unsafe { libc::syscall(libc::SYS_bpf, command, [id, 0, 0].as_ptr(), 12) };
        // SAFETY: a result that is not negative is a new descriptor.
        fd >= 0 && unsafe { libc::close(fd as i32) } == 0
    };
    assert!(
        objects
            .iter()
            .all(|(command, ids)| !ids.is_empty() && ids.iter().all(|id| exists(*command, *id)))
    );
    shell.kill();
    eventually("every object was freed", || {
        !objects.iter().any(|(command, ids)| ids.iter().any(|id| exists(*command, *id)))
    });
}
