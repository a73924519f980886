//! Reports as text.

use std::cell::RefCell;

use nsdb_commands::Span;
use nsdb_debugger::model::{Detail, ExitStatus, HitReport, Unavailable, Value};
use nsdb_debugger::text::{printable, push_lines};
use unicode_width::UnicodeWidthStr;

use super::aggregate_text;
use super::frame_text::{write_frames, write_place, write_variable};
use super::report::Report;
use super::style::{Color, Style, duration, plural};
use super::value_text::ValueWriter;
use crate::transcript::PROMPT;

/// `12:04:31`, in the local time zone.
pub fn clock_time(time_ns: u64, out: &mut String) {
    thread_local!(static LAST: RefCell<(u64, String)> = const { RefCell::new((u64::MAX, String::new())) });
    let second = time_ns / 1_000_000_000;
    LAST.with_borrow_mut(|(cached, text)| {
        if *cached != second {
            let time = jiff::Timestamp::from_second(second as i64)
                .unwrap_or_default()
                .to_zoned_datetime(jiff::tz::TimeZone::system());
            (*cached, *text) =
                (second, format!("{:02}:{:02}:{:02}", time.hour(), time.minute(), time.second()));
        }
        out.push_str(text);
    });
}

/// Appends whole lines. With `is_echoed`, the command at fault is on the line just above.
pub(super) fn render(report: &Report, style: &Style, is_echoed: bool, out: &mut String) {
    let start = out.len();
    let mut writer = ValueWriter::new(out, style, None);
    let mut wraps = true;
    match report {
        Report::Hit(hit) => write_hit(&mut writer, hit),
        Report::Value { number, value, radix, origin, .. } => {
            writer.format.radix = *radix;
            writer.named(&format!("${number}"), " = ", value);
            style
                .paint(writer.out, Color::FAINT, |out| append!(out, "    ({})", printable(origin)));
        }
        Report::Variables(variables) => {
            variables.iter().for_each(|variable| write_variable(&mut writer, "", variable));
            writer.out.remove(start);
        }
        Report::Backtrace { frames, cut } => {
            write_frames(&mut writer, frames);
            cut.iter()
                .for_each(|why| append!(writer.out, "\n(the stack is cut: {})", printable(why)));
            writer.out.remove(start);
        }
        other => {
            wraps = false;
            write_plain(other, style, is_echoed, writer.out);
        }
    }
    if wraps {
        style.wrap(out, start);
    }
    if !out.ends_with('\n') {
        out.push('\n');
    }
}

fn write_plain(report: &Report, style: &Style, is_echoed: bool, out: &mut String) {
    match report {
        Report::Aggregate(report) => aggregate_text::render(report, style, out),
        Report::HeldBack(count) => {
            let hits = plural(*count, "more hit");
            style.paint(out, Color::FAINT, |out| append!(out, "{} {hits}", style.pick("…", "...")));
        }
        Report::Lost { probe, count, reason } => {
            style.paint(out, Color::TROUBLE, |out| {
                append!(
                    out,
                    "Probe {probe} lost {}: {}.",
                    plural(*count, "hit"),
                    printable(&reason.to_string())
                )
            });
        }
        Report::Exit { pid, status } => match status {
            ExitStatus::Code(code) => append!(out, "Process {pid} exited with code {code}."),
            ExitStatus::Signal(signal) => {
                append!(
                    out,
                    "Process {pid} was ended by signal {signal} ({}).",
                    signal_hook::low_level::signal_name(*signal).unwrap_or("unnamed")
                )
            }
            ExitStatus::Unknown => append!(out, "Process {pid} exited."),
        },
        Report::Notice(text)
        | Report::Confirmation(text)
        | Report::Text(text)
        | Report::Listing { text, .. } => push_lines(out, text),
        Report::Error { message, place, fault } => {
            write_error(message, *place, *fault, is_echoed, style, out)
        }
        _ => {}
    }
}

fn write_error(
    message: &str,
    place: Option<&str>,
    fault: Option<(&str, Span)>,
    is_echoed: bool,
    style: &Style,
    out: &mut String,
) {
    const LONGEST_QUOTED: usize = 400;
    let parts = fault.filter(|(line, _)| line.len() <= LONGEST_QUOTED).and_then(|(line, span)| {
        Some((line, line.get(..span.start)?, line.get(span.start..span.end)?))
    });
    let shown = |text: &str| printable(&text.replace('\t', " ")).into_owned();
    let prefix = place.map(|place| format!("{}: ", printable(place))).unwrap_or_default();
    let Some((line, before, word)) = parts else {
        style.paint(out, Color::TROUBLE, |out| out.push_str(&format!("{prefix}error: ")));
        return push_lines(out, message);
    };
    let fits = style.width.is_none_or(|width| PROMPT.len() + line.width() < width);
    let lead = if place.is_some() { &prefix } else { PROMPT };
    if !is_echoed || !fits || place.is_some() {
        append_line!(out, "{lead}{}", shown(line));
    }
    let (indent, carets) = (lead.width() + shown(before).width(), shown(word).width().max(1));
    out.push_str(&" ".repeat(indent));
    style.paint(out, Color::TROUBLE, |out| out.push_str(&"^".repeat(carets)));
    out.push(if style.width.is_some_and(|width| indent + carets + message.width() >= width) {
        '\n'
    } else {
        ' '
    });
    push_lines(out, message);
}

fn write_header(out: &mut String, hit: &HitReport) {
    let mut digits = itoa::Buffer::new();
    push_all!(out, "#", digits.format(hit.seq), " ");
    clock_time(hit.time_ns, out);
    push_all!(out, ".", &digits.format(1000 + hit.time_ns / 1_000_000 % 1000)[1..], " [");
    push_all!(out, digits.format(hit.tid), " ", &printable(&hit.thread_name));
    hit.goroutine.iter().for_each(|id| out.extend([" goroutine ", digits.format(*id)]));
    out.push(']');
}

fn write_hit(writer: &mut ValueWriter, hit: &HitReport) {
    if let Detail::Message(message) = &hit.detail {
        return push_lines(writer.out, &message.escaped);
    }
    writer.style.paint(writer.out, Color::FAINT, |out| write_header(out, hit));
    (0..=hit.call.as_ref().map_or(0, |call| call.depth.min(64) * 2))
        .for_each(|_| writer.out.push(' '));
    if let Detail::Change { expression, old, new } = &hit.detail {
        writer.named(expression, ": ", old);
        writer.separated(writer.style.pick(" → ", " -> "), [new], " in ", ValueWriter::value);
    }
    writer.style.paint(writer.out, Color::FUNCTION, |out| out.push_str(&printable(&*hit.function)));
    let shows_variables = matches!(hit.detail, Detail::Variables);
    if shows_variables || hit.call.is_some() {
        let arguments = hit.values.iter().filter(|named| named.is_argument || !shows_variables);
        writer.separated("(", arguments, ")", |writer, named| {
            writer.named(&named.name, "=", &named.value)
        });
    }
    if let Some(call) = &hit.call {
        let ending = if call.is_cancelled() { "cancelled after " } else { "" };
        call.result
            .iter()
            .filter(|_| !call.is_cancelled())
            .for_each(|result| writer.separated(" = ", [result], "", ValueWriter::value));
        let latency = call
            .latency_ns
            .map_or("left by a tail call".into(), |latency| duration(latency.into(), writer.style));
        return writer
            .style
            .paint(writer.out, Color::FAINT, |out| append!(out, "  [{ending}{latency}]"));
    }
    write_place(writer, hit.source.as_ref());
    if hit.is_inlined {
        writer.out.push_str(" (inlined)");
    }
    if !shows_variables && !hit.values.is_empty() {
        writer.separated(": ", &hit.values, "", |writer, named| {
            writer.named(&named.name, " = ", &named.value)
        });
    }
    // A line for each local that has no value would bury those that have one; `info locals` lists them.
    let is_void = |value: &Value| matches!(value, Value::Unavailable(Unavailable::NotInitialized));
    let locals = hit
        .values
        .iter()
        .filter(|named| shows_variables && !named.is_argument && !is_void(&named.value));
    locals.for_each(|local| write_variable(writer, "    ", local));
}
