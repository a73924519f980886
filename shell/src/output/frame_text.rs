//! Frames and their variables as text.

use nsdb_debugger::model::{FrameLabel, Line, ListKind, NamedValue, Value};
use nsdb_debugger::text::printable;

use super::report::FrameReport;
use super::style::{Color, Style, plural};
use super::value_text::ValueWriter;

pub(super) fn write_place(writer: &mut ValueWriter, source: Option<&Line>) {
    if let Some(source) = source {
        writer.out.push_str(" at ");
        writer.style.paint(writer.out, Color::PLACE, |out| {
            let name = printable(source.file_name());
            push_all!(out, &name, ":", itoa::Buffer::new().format(source.number));
        });
    }
}

pub(super) fn write_variable(writer: &mut ValueWriter, indent: &str, variable: &NamedValue) {
    writer.out.extend(["\n", indent]);
    writer.named(&variable.name, " = ", &variable.value);
}

fn write_label(writer: &mut ValueWriter, label: &FrameLabel, arguments: Option<&[NamedValue]>) {
    if &*label.function == "??" {
        append!(writer.out, "{:#x} in ", label.address);
    }
    writer
        .style
        .paint(writer.out, Color::FUNCTION, |out| out.push_str(&printable(&*label.function)));
    if let Some(arguments) = arguments {
        writer.separated(" (", arguments, ")", |writer, named| match &named.value {
            Value::Record { .. } | Value::List { kind: ListKind::Array | ListKind::Map, .. } => {
                append!(writer.out, "{}=...", printable(&*named.name))
            }
            value => writer.named(&named.name, "=", value),
        });
    }
    write_place(writer, label.source.as_ref());
    if let (None, Some(module)) = (&label.source, &label.module) {
        append!(writer.out, " from {}", printable(&**module));
    }
    writer.out.push_str(if label.is_inlined { " (inlined)" } else { "" });
}

/// A frame without its arguments.
pub fn frame_text(label: &FrameLabel, style: &Style) -> String {
    let mut out = String::new();
    write_label(&mut ValueWriter::new(&mut out, style, None), label, None);
    out
}

/// An executor's frames take one line, unless the frames are shown with their locals.
pub(super) fn write_frames(writer: &mut ValueWriter, frames: &[FrameReport]) {
    let folded = FrameReport::executors(frames);
    for (index, frame) in frames.iter().enumerate() {
        match folded.iter().find(|run| run.contains(&index) && frame.locals.is_none()) {
            Some(run) if run.start == index => {
                let count = plural(run.len() as u64, "executor frame");
                append!(writer.out, "\n#{} ", frame.number);
                writer.style.paint(writer.out, Color::FAINT, |out| append!(out, "({count})"));
            }
            Some(_) => {}
            None => write_frame(writer, frame),
        }
    }
}

fn write_frame(writer: &mut ValueWriter, frame: &FrameReport) {
    append!(writer.out, "\n#{} ", frame.number);
    write_label(writer, &frame.label, Some(&frame.arguments));
    frame.locals.iter().flatten().for_each(|local| write_variable(writer, "        ", local));
}
