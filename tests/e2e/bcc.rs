//! The bcc tools on one process. Their system-wide uses are tested in the guest.

use std::io::{BufRead, BufReader};
use std::process::Stdio;

use nsdb_tests::*;
use rustix::process::{Pid, Signal, kill_process};

const SIZE: &str = r#":c:malloc (arg1 == 77777) "size = %d", arg1"#;

#[test]
fn trace_specifiers() {
    let failed =
        |call: &str| format!(r#"r:c:{call} ((int)retval < 0) "{call} failed: %d", retval"#);
    assert_bcc(&[
        (
            &["trace", "-p", "{PID}", SIZE],
            "^PID TID COMM FUNC -\n{PID} {PID} library_calls malloc size = 77777\n",
        ),
        (
            &["trace", "-p", "{PID}", r#":c:open (arg2 == 42) "%s %d", arg1, arg2"#],
            "open /no/such/file 42\n",
        ),
        (
            &["trace", "-p", "{PID}", r#"r:library_calls:readline "%s", retval"#],
            "readline typed text\n",
        ),
        (
            &["trace", "-p", "{PID}", r#"r:c:malloc (retval) "allocated = %p", retval"#],
            "malloc allocated = 0x[0-9a-f]{9,}\n",
        ),
        (
            &["trace", "-p", "{PID}", &failed("read"), &failed("write")],
            "read failed: -1\n.* write failed: -1\n",
        ),
        (
            &["trace", "-p", "{PID}", r#"::sys_read (arg3 > 20000) "read %d bytes", arg3"#],
            "read 30000 bytes\n",
        ),
        (
            &[
                "trace",
                "-p",
                "{PID}",
                r#"p:c:open(char *path) (STRCMP("/dev/zero", path)) "%s %d %d", path, $pid, $tgid"#,
            ],
            "open /dev/zero {PID} {PID}\n",
        ),
        (
            &["trace", "-p", "{PID}", r#"u:library_calls:round "%hd %llx %c", arg1, 255, 65"#],
            "round 5 ff A\n",
        ),
        (
            &["trace", "-p", "{PID}", r#"t:syscalls:sys_enter_openat "%s", args->filename"#],
            "/dev/zero\n",
        ),
    ]);
}

#[test]
fn trace_flags() {
    let nothing = "^PID TID COMM FUNC -\n$";
    assert_bcc(&[
        (
            &["trace", "-p", "{PID}", "-T", "-C", SIZE],
            r"^TIME CPU PID.*\n\d\d:\d\d:\d\d \d+ {PID} ",
        ),
        (&["trace", "-p", "{PID}", "-t", SIZE], r"\n\d{1,2}\.\d+ {PID} "),
        (&["trace", "-p", "{PID}", "-o", SIZE], r"\n\d{1,2}\.\d+ {PID} "),
        (&["trace", "-p", "{PID}", "-u", "-t", SIZE], r"\n\d{10}\.\d+ {PID} "),
        (&["trace", "-L", "{PID}", "-M", "1", "-b", "8", SIZE], "^PID.*\n.*77777\n$"),
        (&["trace", "-p", "{PID}", "--uid", "7", SIZE], nothing),
        (&["trace", "-p", "{PID}", "-n", "other", SIZE], nothing),
        (&["trace", "-p", "{PID}", "-f", "other", SIZE], nothing),
        (
            &[
                "trace", "-p", "{PID}", "--uid", "0", "-n", "library", "-f", "777", "-I",
                "stdio.h", SIZE,
            ],
            "77777",
        ),
        (&["trace", "-p", "{PID}", "-Z", "4", r#"c:open "%s", arg1"#], "open /dev\n"),
        (
            &["trace", "-p", "{PID}", "-U", "-a", SIZE],
            r"\n[0-9a-f]{9,} allocate\+0x[0-9a-f]+ \[library_calls\]\n",
        ),
        (&["trace", "-p", "{PID}", "-A", "-M", "2", SIZE], "size = 77777\n-->COUNT 2\n"),
    ]);
}

#[test]
fn trace_counts_the_hits_that_it_had_not_read_when_interrupted() {
    let mut target = library_calls();
    let arguments = ["trace", "-p", &target.pid().to_string(), "-A", "-M", "9", SIZE];
    let mut tool = nsdb().args(arguments).stdout(Stdio::piped()).spawn().unwrap();
    let mut lines = BufReader::new(tool.stdout.take().unwrap()).lines().map(Result::unwrap);
    let send = |signal| kill_process(Pid::from_child(&tool), signal).unwrap();
    lines.next();
    send(Signal::STOP);
    (0..3).for_each(|_| drop(target.ask("round")));
    send(Signal::INT);
    send(Signal::CONT);
    assert_eq!(lines.collect::<Vec<_>>(), ["size = 77777", "-->COUNT 3", ""]);
    assert!(tool.wait().unwrap().success());
    target.finish();
}

#[test]
fn argdist() {
    let nanosleep =
        "p:c:nanosleep(struct timespec { time_t tv_sec; long tv_nsec; } *req):long:req->tv_nsec";
    let sizes = "p:library_calls:allocate(size_t size):size_t:size";
    assert_bcc(&[
        (
            &["argdist", "-p", "{PID}", "-c", "-C", "p:c:malloc(size_t size):size_t:size:size==16"],
            r"^\[\d\d:\d\d:\d\d\]\n(?s).*COUNT EVENT\n4 size = 16\n",
        ),
        (
            &["argdist", "-p", "{PID}", "-c", "-H", "r:c:read()"],
            r"retval : count distribution\n(?s).*16384 -> 32767 : 2 \|\*",
        ),
        (
            &[
                "argdist",
                "-p",
                "{PID}",
                "-c",
                "-H",
                "p:c:write(int fd, const void *buf, size_t count):size_t:count:fd==1",
            ],
            "4 -> 7 : 2 ",
        ),
        (
            &["argdist", "-p", "{PID}", "-C", "r:c:gets():char*:$retval:$retval!=0"],
            r"1 \$retval = round\n",
        ),
        (
            &["argdist", "-p", "{PID}", "-c", "-C", "p:c:fork():int:$PID;fork per process"],
            "fork per process\nCOUNT EVENT\n2 \\$PID = {PID}\n",
        ),
        (
            &[
                "argdist",
                "-t",
                "{PID}",
                "-z",
                "3",
                "-C",
                "p:c:write(int fd, char* buf, size_t len):char*:buf:fd==1#written",
            ],
            "written\nCOUNT EVENT\n\\d buf = don\n",
        ),
        (
            &[
                "argdist",
                "-p",
                "{PID}",
                "-c",
                "-H",
                "p:c:sleep(u32 seconds):u32:seconds",
                "-H",
                nanosleep,
            ],
            "(?s)seconds.*0 -> 1 : 2 .*1024 -> 2047 : 2 ",
        ),
        (&["argdist", "-p", "{PID}", "-c", "-T", "1", "-C", sizes], "COUNT EVENT\n4 size = 16\n$"),
        (
            &[
                "argdist",
                "-p",
                "{PID}",
                "-c",
                "-C",
                "r:c:read(int fd, void *to, size_t n):size_t:$entry(n):$latency > 0 && $retval == 30000",
            ],
            r"2 \$entry\(n\) = 30000",
        ),
    ]);
    let target = library_calls();
    for (flags, reports) in [(["-i", "1", "-n", "2"], 2), (["-i", "9", "-d", "1"], 1)] {
        let output = tool(
            nsdb().args(["argdist", "-p", &target.pid().to_string(), "-C", sizes]).args(flags),
        );
        assert_eq!(output.matches("COUNT").count(), reports);
    }
}

#[test]
fn stackcount() {
    assert_bcc(&[
        (
            &["stackcount", "-p", "{PID}", "c:malloc"],
            "(?s)^Tracing 1 functions for \"c:malloc\".*\nallocate\none_round\nmain\n.*\n6\n.*Detaching...\n$",
        ),
        (
            &["stackcount", "-p", "{PID}", "-sv", "-P", "library_calls:read*"],
            r"(?s)[0-9a-f]{9,} one_round\+0x.*library_calls \[{PID}\]\n2\n",
        ),
        (
            &["stackcount", "-p", "{PID}", "-T", "-U", "-r", "library_calls:^one_.*"],
            r"\n\d\d:\d\d:\d\d\none_round\nmain\n",
        ),
        (&["stackcount", "-p", "{PID}", "u:library_calls:round"], "\none_round\nmain\n"),
        (&["stackcount", "-p", "{PID}", "-c", "999", "c:malloc"], "end.\n\nDetaching"),
        (
            &["stackcount", "-p", "{PID}", "-d", "t:syscalls:sys_enter_openat"],
            "(?s)do_syscall_64\n.*--\n.*one_round\n",
        ),
    ]);
}

#[test]
fn thread_creation_is_counted_whether_or_not_libc_has_usdt_probes() {
    let mut target = library_calls();
    let pid = target.pid().to_string();
    let start = || drop(target.ask("thread"));
    let output = bcc_tool(&["stackcount", "-p", &pid, "u:pthread:pthread_create"], start);
    assert_contains(&output, "\none_thread\nmain\n");
}

#[test]
fn the_verbose_flags_show_the_program() {
    let (target, probe) = (library_calls(), "c:malloc");
    let tools: [&[&str]; 3] = [
        &["trace", "-v", "-M", "0", probe],
        &["stackcount", "--debug", "-D", "0", probe],
        &["argdist", "-v", "-d", "0", "-C", "p:c:malloc()"],
    ];
    for arguments in tools {
        let output =
            nsdb().args(arguments).args(["-p", &target.pid().to_string()]).output().unwrap();
        assert_contains(&String::from_utf8_lossy(&output.stderr), "BPF program");
    }
}

#[test]
fn a_tool_explains_itself_and_points_at_a_fault() {
    assert_contains(&tool(nsdb().args(["trace", "--explain", SIZE])), "\nbreak c:malloc if ");
    assert_contains(
        &tool(nsdb().args(["nfsslower", "--explain", "3"])),
        "trace kernel:nfs_getattr if $latency >= 3ms",
    );
    let faults = [
        ("x:c:read", "^"),
        ("c:read (arg1 > 2", "^ this `(` is never closed"),
        ("-S", "-S cannot apply"),
    ];
    for (argument, part) in faults {
        let output = nsdb().args(["trace", "--explain", argument, "c:open"]).output().unwrap();
        assert_eq!(output.status.code(), Some(1));
        assert_contains(&String::from_utf8_lossy(&output.stderr), part);
    }
}
