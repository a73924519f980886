//! The bcc tools without `-p`, and on kernel functions.

use std::process::Command;

use nsdb_tests::*;

use crate::require_guest;

fn shell(script: &str) {
    tool(Command::new("bash").args(["-ec", script]));
}

#[test]
fn trace_and_argdist() {
    require_guest();
    assert_bcc(&[
        (&["trace", r#":c:malloc "size = %d", arg1"#], "{PID} library_calls malloc size = 77777\n"),
        (&["trace", r#"::sys_execve "%s", arg1"#], "library_calls \\S*execve /bin/true\n"),
        (
            &[
                "trace",
                "-c",
                "/sys/fs/cgroup",
                "-K",
                r#"vfs_read (arg3 == 30000) "%K", $task->sched_class"#,
            ],
            r"(?s)fair_sched_class\n.*ksys_read\+0x[0-9a-f]+ \[kernel\]",
        ),
        (
            &["trace", "-p", "{PID}", r#"do_sys_openat2 "%s", arg2@user"#],
            "do_sys_openat2 /dev/zero\n",
        ),
        (
            &[
                "argdist",
                "-c",
                "-C",
                "r::vfs_read(void *file, void *to, size_t n):size_t:$retval:$entry(n) == 30000",
            ],
            r"2 \$retval = 30000",
        ),
    ]);
    let script = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&script, "echo typed\n").unwrap();
    let type_line = || shell(&format!("bash --norc -i < {}", script.path().display()));
    assert_contains(
        &bcc_tool(&["trace", r#"r:bash:readline "%s", retval"#], type_line),
        "bash readline echo typed\n",
    );
}

#[test]
fn a_function_that_has_moved_names_its_successor() {
    require_guest();
    let output = nsdb().args(["trace", "-M", "0", r#"::do_sys_open "%s", arg2"#]).output().unwrap();
    assert_contains(
        &String::from_utf8_lossy(&[output.stdout, output.stderr].concat()),
        "do_sys_openat2",
    );
}

#[test]
fn kmalloc_is_charted_or_its_new_name_given() {
    require_guest();
    let chart = ["argdist", "-i", "3", "-n", "2", "-H", "p::__kmalloc(size_t size):size_t:size"];
    let output = nsdb().args(chart).output().unwrap();
    match output.status.success() {
        true => assert_eq!(String::from_utf8_lossy(&output.stdout).matches('[').count(), 2),
        false => assert_contains(&String::from_utf8_lossy(&output.stderr), "__kmalloc_noprof"),
    }
}

#[test]
fn block_devices() {
    require_guest();
    shell("modprobe loop; truncate -s 1M /run/disk; losetup /dev/loop7 /run/disk");
    let write = || shell("dd if=/dev/zero of=/dev/loop7 bs=8k count=1 oflag=direct");
    assert_contains(
        &bcc_tool(&["trace", r#"t:block:block_rq_complete "sectors=%d", args->nr_sector"#], write),
        "sectors=16\n",
    );
    assert_contains(&bcc_tool(&["stackcount", "-K", "submit_bio"], write), "\nsubmit_bio\n");
}

#[test]
fn stackcount() {
    require_guest();
    let talk = || {
        let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        let mut stream = std::net::TcpStream::connect(listener.local_addr().unwrap()).unwrap();
        std::io::Write::write_all(&mut stream, b"hello").unwrap();
    };
    let cases: [(&[&str], &str); 6] = [
        (&["-sv", "ip_output"], " __ip_queue_xmit+0x"),
        (&["tcp_send*"], "\ntcp_sendmsg_locked\ntcp_sendmsg\n"),
        (&["-r", "^tcp_send.*"], "\ntcp_sendmsg_locked\ntcp_sendmsg\n"),
        (&["-Ti", "5", "-c", "0", "ip_output"], "\ntcp_connect\n"),
        (&["-c", "0", "put_prev_entity"], "\nput_prev_entity\n"),
        (&["t:sched:sched_switch"], "\n__schedule\n"),
    ];
    for (arguments, part) in cases {
        assert_contains(&bcc_tool(&[&["stackcount"], arguments].concat(), talk), part);
    }
    assert_contains(
        &tool(nsdb().args(["stackcount", "-f", "-D", "1", "t:sched:sched_switch"])),
        ";__schedule",
    );
}
