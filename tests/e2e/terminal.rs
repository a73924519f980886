//! The shell, as a person at a terminal meets it.

use nsdb_tests::*;

fn attached(target: &Server, columns: u16) -> Terminal {
    let mut terminal = Terminal::spawn(nsdb().args(["-p", &target.pid().to_string()]), columns);
    terminal.expect("It keeps running.");
    terminal
}

fn server() -> Server {
    Server::start(&Build::GCC.of("server.c"), &[])
}

#[test]
fn hits_arrive_without_damaging_the_line_being_typed() {
    let mut target = server();
    let mut terminal = attached(&target, 80);
    terminal.enter("break checkout", "Breakpoint 1 at checkout");
    terminal.expect_line("(nsdb)");
    terminal.keys("print order->to");
    terminal.expect_line("(nsdb) print order->to");
    target.ask("serve 6");
    terminal.expect("\"Ada\"");
    terminal.expect_line("(nsdb) print order->to");
    terminal.keys("tal\r");
    terminal.expect("$1 = 600    (hit #1)");
    terminal.expect_line("(nsdb)");
    terminal.keys("\x04");
    assert_eq!((terminal.wait(), terminal.is_raw()), (Some(0), false));
    target.finish();
}

#[test]
fn commands_functions_variables_and_members_are_completed() {
    let target = server();
    let mut terminal = attached(&target, 200);
    terminal.expect_line("(nsdb)");
    for (keys, line) in [
        ("tbr", "tbreak"),
        ("checko", "tbreak checkout"),
        ("if orde", "tbreak checkout if order"),
        ("->cust", "tbreak checkout if order->customer"),
    ] {
        let gap = if keys.starts_with(['-', 't']) { "" } else { " " };
        terminal.keys(&format!("{gap}{keys}\t"));
        terminal.until(line, |terminal| {
            terminal.current_line().split_whitespace().skip(1).eq(line.split(' '))
        });
    }
}

#[test]
fn an_error_points_at_its_cause_and_the_shell_goes_on() {
    let target = server();
    let mut terminal = attached(&target, 120);
    terminal.enter("break checkout if order->totl > 500", "did you mean `total`?");
    assert_contains(
        &terminal.screen(),
        &format!("\n{}^^^^ struct order has no member `totl`", " ".repeat(32)),
    );
    terminal.enter("next", "stop");
    terminal.enter("print greeting", "\"hello\"");
}

#[test]
fn a_flood_is_summarised_and_ctrl_c_returns_to_the_prompt() {
    let mut target = server();
    let mut terminal = attached(&target, 80);
    terminal.enter("break tick print n", "Breakpoint 1");
    target.ask("flood 0");
    terminal.expect("more hits");
    terminal.keys("continue\r");
    terminal.until("the wait", |terminal| !terminal.is_raw());
    terminal.keys("\x03");
    terminal.until("the prompt", Terminal::is_raw);
    terminal.keys("delete\r");
    terminal.enter("print greeting", "\"hello\"");
}

#[test]
fn ctrl_c_right_after_enter_interrupts_that_command() {
    let (target, history) = (server(), tempfile::NamedTempFile::new().unwrap());
    let mut command = nsdb();
    command.args(["-p", &target.pid().to_string()]).env("NSDB_HISTORY", history.path());
    let mut terminal = Terminal::spawn(&mut command, 80);
    terminal.expect_line("(nsdb)");
    // The editor saves a line before it hands it over, so the lock holds the command back.
    history.as_file().lock().unwrap();
    terminal.keys("continue\r");
    terminal.until("the line's end", |terminal| !terminal.is_raw());
    terminal.keys("\x03");
    terminal.expect("^C");
    history.as_file().unlock().unwrap();
    terminal.enter("print 6 * 7", "= 42");
}

#[test]
fn an_interrupted_wait_is_saved_as_a_bounded_one() {
    let (mut target, file) = (server(), tempfile::NamedTempFile::new().unwrap());
    let mut terminal = attached(&target, 200);
    terminal.enter("trace serve", "Trace 1");
    terminal.enter("continue", "(nsdb) continue\n".trim_end());
    terminal.until("the wait", |terminal| !terminal.is_raw());
    target.ask("serve 6");
    terminal.expect("= 607");
    terminal.keys("\x03");
    terminal.enter(&format!("save transcript {}", file.path().display()), "Saved");
    assert_contains(&std::fs::read_to_string(file).unwrap(), "(nsdb) continue 1 hits ");
}

#[test]
fn history_is_kept_and_searched_and_colour_can_be_refused() {
    let history = tempfile::NamedTempFile::new().unwrap();
    let start =
        || Terminal::spawn(nsdb().env("NSDB_HISTORY", history.path()).env("NO_COLOR", "1"), 80);
    let mut first = start();
    first.enter("print 6 * 7", "= 42");
    first.enter("quit", "quit");
    first.wait();
    let coloured =
        |window: &[u8]| matches!(window, [0x1b, b'[', b'3' | b'9', b'0'..=b'8', b'm' | b';']);
    assert!(!first.raw.windows(5).any(coloured));

    let mut second = start();
    second.expect_line("(nsdb)");
    second.keys("\x12 6");
    second.expect("print 6 * 7");
}

#[test]
fn the_terminal_is_restored_when_nsdb_is_told_to_end() {
    let mut terminal = Terminal::spawn(&mut nsdb(), 80);
    terminal.expect_line("(nsdb)");
    tool(std::process::Command::new("kill").arg(terminal.pid().to_string()));
    terminal.wait();
    assert!(!terminal.is_raw());
}
