//! How long nsdb takes to start, resolve, attach and leave, and what it costs while idle.

use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use nsdb_tests::*;

use crate::{ROUNDS, alternate, median, row, timed_program};

const PYTHON: &str = "/usr/bin/python3.11-dbg";

/// Milliseconds to the first line that holds `sign`, milliseconds to the exit, and megabytes at most.
fn run(words: &[&str], sign: &str) -> [f64; 3] {
    let (start, mut first) = (Instant::now(), None);
    let mut command = clean_command("/usr/bin/time");
    let mut child = command
        .args(["-f", "%M"])
        .args(words)
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    for line in BufReader::new(child.stdout.take().unwrap()).lines() {
        first = first.or(line.unwrap().contains(sign).then(|| milliseconds(start)));
    }
    let errors = String::from_utf8(child.wait_with_output().unwrap().stderr).unwrap();
    let kilobytes: f64 = errors.lines().last().unwrap().parse().unwrap();
    [
        first.unwrap_or_else(|| panic!("{words:?} never printed {sign:?}: {errors}")),
        milliseconds(start),
        kilobytes / 1024.0,
    ]
}

fn milliseconds(start: Instant) -> f64 {
    start.elapsed().as_secs_f64() * 1000.0
}

fn one_value(nsdb: &str) {
    let program = timed_program();
    let mut target = Server::start(&program, &[]);
    target.send("with_push 1000000000000");
    let (pid, script) = (
        target.pid().to_string(),
        format!(
            "uprobe:{}:with_push {{ printf(\"n = %d\\n\", arg0); exit(); }}",
            program.display()
        ),
    );
    let own =
        [nsdb, "--batch", "-p", &pid, "-ex", "tbreak with_push print n", "-ex", "continue 1 hits"];
    let peer = ["bpftrace", "-B", "line", "-p", &pid, "-e", &script];
    for (index, work, unit) in [
        (1, "Start, attach, one value, exit", "ms"),
        (0, "The same, to the value", "ms"),
        (2, "The same, memory", "MB"),
    ] {
        row(
            work,
            alternate(|| run(&own, "n = ")[index], || run(&peer, "n = ")[index]),
            unit,
            "bpftrace",
        );
    }
}

fn megabytes_of_dwarf(program: &str) -> u64 {
    let sections = tool(Command::new("size").args(["-A", program]));
    let sizes = sections.lines().filter(|line| line.starts_with(".debug_"));
    let bytes = sizes.map(|line| line.split_whitespace().nth(1).unwrap().parse::<u64>().unwrap());
    bytes.sum::<u64>() >> 20
}

fn resolve(nsdb: &str, program: &str, function: &str, name: &str) -> impl Fn() -> [f64; 3] {
    let command = format!("info scope {function}");
    let own = [nsdb, "--batch", "-ex", &command, program].map(String::from);
    let own = move || run(&own.each_ref().map(String::as_str), "");
    let peer = || run(&["gdb", "-nx", "-batch", "-ex", &command, program], "Symbol");
    let size = megabytes_of_dwarf(program);
    let work = format!("Resolve a function and its arguments in {name}, {size} MB of DWARF");
    row(&work, alternate(|| own()[1], || peer()[1]), "ms", "gdb");
    row("The same, memory", (own()[2], peer()[2]), "MB", "gdb");
    own
}

fn attached_to_python(nsdb: &str) {
    let looping = Server::start(
        Path::new(PYTHON),
        &["-I", "-c", "import sys; print('ready', flush=True)\nwhile 1: getattr(sys, 'path')"],
    );
    let probe = "tbreak PyObject_GetAttr if v->ob_type->tp_name == \"module\" print v->ob_type->tp_name, v->ob_refcnt";
    let words =
        [nsdb, "--batch", "-p", &looping.pid().to_string(), "-ex", probe, "-ex", "continue 1 hits"];
    let [time, memory] = [0, 2]
        .map(|index| median((0..ROUNDS).map(|_| run(&words, "ob_refcnt = ")[index]).collect()));
    println!("| First value from python3.11-dbg | {time:.0} ms, {memory:.0} MB | | |");
    drop(looping);

    let idle =
        Server::start(Path::new(PYTHON), &["-I", "-c", "print('ready', flush=True); input()"]);
    let mut shell = Live::attach(idle.pid());
    let sites =
        shell.run("count /^_?Py[A-Z][a-z]+_/\ninfo breakpoints\ndelete").only("text")["probes"][0]
            ["sites"]
            .clone();
    let cycle = |_| {
        let start = Instant::now();
        shell.run("count /^_?Py[A-Z][a-z]+_/\ndelete");
        milliseconds(start)
    };
    println!(
        "| Set and remove probes at {sites} sites | {:.0} ms | | |",
        median((0..ROUNDS).map(cycle).collect())
    );

    for (name, module) in [("libc", "libc"), ("CPython", "python3.11-dbg")] {
        let set = shell.run(&format!("count {module}:*\ninfo breakpoints"));
        let number = &set.only("text")["probes"][0]["probe"];
        let listing = shell.run(&format!("explain {number}\ndelete")).messages();
        let [emulated, stepped] =
            [", emulated", ", single-stepped"].map(|mark| listing.matches(mark).count());
        println!(
            "| Function entries in {name}, inlined ones too, with a cheap site in reach | {}% of {} | | |",
            100 * emulated / (emulated + stepped),
            emulated + stepped
        );
    }
}

fn idle() {
    let mut target = Server::start(&timed_program(), &[]);
    let mut shell = Live::attach(target.pid());
    shell.run("break with_push print n");
    let tasks = format!("/proc/{}/task", shell.pid());
    let busy_ns = || -> f64 {
        let own = |task: std::fs::DirEntry| {
            std::fs::read_to_string(task.path().join("schedstat"))
                .ok()?
                .split(' ')
                .next()?
                .parse::<f64>()
                .ok()
        };
        std::fs::read_dir(&tasks).unwrap().flatten().filter_map(own).sum()
    };
    let before = busy_ns();
    std::thread::sleep(Duration::from_secs(5));
    println!("| Attached and idle | {:.2}% of a core | | |", (busy_ns() - before) / 5e7);
    let delay = |round: u64| {
        std::thread::sleep(Duration::from_millis(100 + 7 * round));
        let start = Instant::now();
        target.ask("with_push 1");
        shell.next("hit");
        milliseconds(start)
    };
    println!(
        "| A lone hit reaches the output, slowest of 15 | {:.0} ms | | |",
        (0..15).map(delay).fold(0.0, f64::max)
    );
}

pub fn measure() {
    let path = nsdb_path();
    let nsdb = path.to_str().unwrap();
    one_value(nsdb);
    let large = std::env::var("NSDB_LARGE_BINARY").expect("`tests/run bench` builds this binary");
    drop(resolve(nsdb, &large, "nsdb::cli::conclude", "nsdb itself"));
    let own = resolve(nsdb, PYTHON, "PyObject_GetAttr", "python3.11-dbg");
    let listing = format!("uprobe:{PYTHON}:PyObject_GetAttr");
    let peer = || run(&["bpftrace", "-lv", &listing], "PyObject_GetAttr")[1];
    row("The same, time", alternate(|| own()[1], peer), "ms", "bpftrace");
    attached_to_python(nsdb);
    idle();
}
