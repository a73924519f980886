//! Running one of the bcc tools over some activity.

use std::io::{BufRead, BufReader, Read};
use std::process::Stdio;

use rustix::process::{Pid, Signal, kill_process};

use crate::pristine::Visit;
use crate::{Build, Server, nsdb};

pub fn library_calls() -> Server {
    Server::start(&Build("gcc -g -O2 -w -fno-builtin -U_FORTIFY_SOURCE").of("library_calls.c"), &[])
}

/// Starts the tool, runs `activity` once it has printed a line and so has its probes set, and then
/// interrupts it. Gives its output with each run of blanks as one space.
#[track_caller]
pub fn bcc_tool(arguments: &[&str], activity: impl FnOnce()) -> String {
    let _visit = Visit::by(nsdb().args(arguments));
    let mut child = nsdb().args(arguments).stdout(Stdio::piped()).spawn().unwrap();
    let (mut output, mut text) = (BufReader::new(child.stdout.take().unwrap()), String::new());
    output.read_line(&mut text).unwrap();
    let reader = std::thread::spawn(move || output.read_to_string(&mut text).map(|_| text));
    activity();
    kill_process(Pid::from_child(&child), Signal::INT).unwrap();
    let text = reader.join().unwrap().unwrap();
    assert_eq!(child.wait().unwrap().code(), Some(0), "{arguments:?}: {text}");
    text.lines().map(|line| line.split_whitespace().collect::<Vec<_>>().join(" ") + "\n").collect()
}

/// Runs each tool over one round of `library_calls`, and looks for a pattern in its output. `{PID}`
/// stands for that process in both.
#[track_caller]
pub fn assert_bcc(cases: &[(&[&str], &str)]) {
    let mut target = library_calls();
    let own = |text: &str, pid: u32| text.replace("{PID}", &pid.to_string());
    let mut failures = String::new();
    for (arguments, pattern) in cases {
        let arguments: Vec<String> = arguments.iter().map(|text| own(text, target.pid())).collect();
        let arguments: Vec<&str> = arguments.iter().map(String::as_str).collect();
        // The second round completes the `gets` that the first left waiting.
        let output = bcc_tool(&arguments, || (0..2).for_each(|_| drop(target.ask("round"))));
        if !regex::Regex::new(&own(pattern, target.pid())).unwrap().is_match(&output) {
            failures += &format!("{arguments:?}: no {pattern:?} in:\n{output:.1500}\n");
        }
    }
    assert!(failures.is_empty(), "{failures}");
    target.finish();
}
