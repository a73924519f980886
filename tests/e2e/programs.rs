//! Real programs, as Debian ships them.

use std::path::Path;
use std::process::Command;

use nsdb_tests::*;
use serde_json::json;

const DEBUG_PYTHON: &str = "/usr/bin/python3.11-dbg";
const EVALUATOR: &str =
    "import sys\nprint('ready', flush=True)\nfor line in sys.stdin: print(eval(line), flush=True)";
const WORKLOAD: &str =
    "sum(len(sorted({str(n): [n] * 3 for n in range(40)}.items())) for _ in range(40))";

fn python(interpreter: &str) -> Server {
    Server::start(Path::new(interpreter), &["-I", "-c", EVALUATOR])
}

#[test]
fn cpython_values_are_read_while_it_runs() {
    let mut target = python(DEBUG_PYTHON);
    let mut shell = Live::attach(target.pid());
    shell.run("break PyObject_GetAttr if v->ob_type->tp_name == \"module\" print v->ob_type->tp_name, v->ob_refcnt, v");
    // The module's file is python3.11d, to which this name is a link.
    assert_contains(&shell.run("count python3.11-dbg:long_divmod").messages(), "Count 2 at");
    let address = target.ask("hex(id(getattr(sys, 'modules')['sys']))");
    let hit = shell.until(|report| report["values"]["v"]["$ptr"] == *address);
    assert_eq!(hit["values"]["v->ob_type->tp_name"], "module");
    let references: i64 = target.ask("sys.getrefcount(sys)").parse().unwrap();
    assert!(
        (hit["values"]["v->ob_refcnt"].as_i64().unwrap() - references).abs() <= 2,
        "{hit} {references}"
    );
    assert_contains(
        &std::fs::read_to_string(format!("/proc/{}/status", target.pid())).unwrap(),
        "TracerPid:\t0",
    );

    shell.run("delete\nbreak libc:fopen");
    target.ask("__import__('ctypes').CDLL(None).fopen(b'/no/such/file', b'r')");
    assert_eq!(
        shell
            .until(|report| report["function"].as_str().is_some_and(|name| name.contains("fopen")))
            ["values"],
        json!({"filename": "/no/such/file", "mode": "r"})
    );
}

#[test]
fn a_deep_cpython_backtrace_is_the_one_that_gdb_shows() {
    let arguments =
        ["-I", "-c", "def f(n): return list(map(f, [n - 1])) if n else divmod(7, 2)\nf(8)"];
    let run = launch(Path::new(DEBUG_PYTHON), &arguments, &["tbreak long_divmod"], &["bt"]);
    let frames = "python f = gdb.newest_frame()\nwhile f: print('frame', f.name(), f.find_sal().line) if f.type() != gdb.TAILCALL_FRAME else 0; f = f.older()";
    let mut gdb = Command::new("gdb");
    gdb.args([
        "-nx",
        "-batch",
        "-iex",
        "set auto-load off",
        "-ex",
        "break *long_divmod",
        "-ex",
        "run",
        "-ex",
    ]);
    let listing = tool(
        gdb.arg(format!("python exec({:?})", &frames[7..]))
            .args(["--args", DEBUG_PYTHON])
            .args(arguments),
    );
    let expected: Vec<&str> =
        listing.lines().filter_map(|line| line.strip_prefix("frame ")).collect();
    let own = run.only("backtrace")["frames"]
        .as_array()
        .unwrap()
        .iter()
        .map(|frame| format!("{} {}", frame["function"].as_str().unwrap(), frame["line"]));
    assert!(expected.len() >= 60, "{listing}");
    assert_eq!(own.take(expected.len()).collect::<Vec<_>>()[1..], expected[1..]);
}

#[test]
fn tracing_every_dict_and_list_function_changes_nothing() {
    let run = launch(
        Path::new(DEBUG_PYTHON),
        &["-I", "-S", "-c", &format!("print({WORKLOAD})")],
        &["trace PyDict_*", "trace PyList_*"],
        &[],
    );
    assert!(run.hits(1).len() > 1000 && run.hits(2).len() > 1000, "{}", run.messages());
}

#[test]
fn two_hundred_attachments_under_load_change_nothing() {
    let mut target = python(DEBUG_PYTHON);
    let (expected, pid) = (target.ask(WORKLOAD), target.pid());
    let cycles = std::thread::spawn(move || {
        let mut shell = Live::attach(pid);
        shell.run("hist PyList_New $latency\ncount PyDict_SetItem");
        (0..200).for_each(|_| drop(shell.run(&format!("detach\nattach {pid}"))));
        shell.quit()
    });
    while !cycles.is_finished() {
        assert_eq!(target.ask(WORKLOAD), expected);
    }
    assert!(cycles.join().unwrap().counts(2)[0][0].as_u64().unwrap() > 0);
    target.finish();
}

#[test]
fn pythons_usdt_probes_name_its_functions() {
    let mut target = python("/usr/bin/python3.11");
    let mut shell = Live::attach(target.pid());
    assert_contains(&shell.run("info probes").messages(), "function__entry");
    shell.run(
        "trace usdt:python:function__entry if str($arg2) == \"<lambda>\" print str($arg1), $arg3",
    );
    // CPython 3.11 passes that probe on a plain call only while its `line` probe is on too.
    shell.run("count usdt:python:line");
    target.ask("(lambda: 1)()");
    assert_eq!(shell.next("hit")["values"], json!({"str($arg1)": "<string>", "$arg3": 1}));
}

#[test]
fn postgresqls_queries_are_seen_through_usdt() {
    let directory = tempfile::tempdir().unwrap();
    tool(Command::new("chown").arg("nobody").arg(directory.path()));
    let script = "PATH=/usr/lib/postgresql/15/bin:$PATH; initdb -N -A trust data > /dev/null; \
        pg_ctl -s -w -D data -l log -o \"-c listen_addresses= -k $PWD\" start < /dev/null; trap 'pg_ctl -s -D data stop -m fast' EXIT; \
        echo ready; psql -At -h $PWD postgres";
    let mut command = clean_command("setpriv");
    let mut client = Server::spawn(
        command
            .args(["--reuid=nobody", "--clear-groups", "bash", "-ec", script])
            .current_dir(&directory),
    );
    let mut shell = Live::attach(client.ask("select pg_backend_pid();").parse().unwrap());
    shell.run("trace usdt:postgresql:query__start print str($arg1)");
    assert_eq!(client.ask("select 6 * 7;"), "42");
    assert_eq!(shell.next("hit")["values"]["str($arg1)"], "select 6 * 7;");
    client.finish();
}
