//! Commands on a standard input that is no terminal.

use std::io::{BufRead, Read};
use std::sync::mpsc::sync_channel;

use anyhow::Result;

use super::next;
use crate::commands::{Outcome, run_line};
use crate::session::Session;
use crate::transcript::without_prompt;
use crate::user_files;

/// Sends standard input in pieces of whole lines. Lines that arrive together stay together, so that
/// no hit moves the selection between two of them.
fn send_lines(send: impl Fn(Result<String>) -> bool) -> std::io::Result<()> {
    let mut input = std::io::BufReader::with_capacity(1 << 20, std::io::stdin());
    let mut bytes = Vec::new();
    if user_files::is_utf16(input.fill_buf()?) {
        input.take(64 << 20).read_to_end(&mut bytes)?;
        send(user_files::decode_text(&bytes));
        return Ok(());
    }
    while (&mut input).take(1 << 20).read_until(b'\n', &mut bytes)? > 0 {
        // The start of an overlong line is refused by the parser; its rest must not become a command.
        if !bytes.ends_with(b"\n") && input.skip_until(b'\n')? > 0 {
            bytes.push(b'\n');
        }
        if !input.buffer().contains(&b'\n')
            && !send(user_files::decode_text(&std::mem::take(&mut bytes)))
        {
            break;
        }
    }
    Ok(())
}

/// Runs the commands on standard input. With `stops_on_error`, the first failure ends the run.
pub fn read_commands(session: &mut Session, stops_on_error: bool) -> Result<Outcome> {
    let ((sender, inputs), wake) = (sync_channel(64), session.waker());
    std::thread::Builder::new().spawn(move || {
        let send = |text| sender.send(text).inspect(|()| wake.notify_one()).is_ok();
        if let Err(error) = send_lines(send) {
            send(Err(error.into()));
        }
        drop(sender);
        wake.notify_one();
    })?;
    while let Some(text) = next(session, &inputs) {
        if let Err(error) = &text {
            session.report_error(&anyhow::anyhow!("cannot read standard input: {error:#}"));
            if stops_on_error {
                return Ok(Outcome::Failed);
            }
        }
        for line in text.iter().flat_map(|text| text.lines()) {
            match run_line(session, without_prompt(line), None) {
                Outcome::Failed if !stops_on_error => {}
                Outcome::Done => {}
                ended => return Ok(ended),
            }
        }
    }
    crate::interrupt::acknowledge();
    Ok(Outcome::Done)
}
