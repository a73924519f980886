//! `print`.

use anyhow::Result;
use nsdb_commands::{Phrase, Radix};
use nsdb_debugger::model::{Evaluation, Source};
use nsdb_debugger::{Fetched, Request};

use crate::output::Report;
use crate::session::Session;

pub fn print(session: &mut Session, phrase: &Phrase, radix: Option<Radix>) -> Result<()> {
    let hit = session.hit_for(phrase)?;
    let frame = session.selection.frame_of(&hit);
    let Evaluation { mut value, source, .. } = match radix {
        Some(Radix::Address) => session.debugger.evaluate_as_pointer(phrase, frame)?,
        _ => session.debugger.evaluate(phrase, frame)?,
    };
    let origin = match (source, frame) {
        (Source::Constant, _) => "constant".into(),
        (Source::Hit, Some(frame)) => {
            let (seq, number) = (frame.inspection().report().seq, frame.number());
            let in_frame = if number > 0 { format!(", frame {number}") } else { String::new() };
            if value.lacks_capture() && session.debugger.can_fetch(frame) {
                // The hit that is being looked at stays selected while later ones go by.
                session.selection.is_pinned = true;
                if let Fetched::Value(fetched) = session.fetch(frame, Request::Value(phrase))? {
                    value = fetched;
                }
                format!("the next hit there{in_frame}, since hit #{seq} did not capture it")
            } else {
                format!("{}{in_frame}", frame.inspection().title())
            }
        }
        _ => "live".into(),
    };
    session.values_printed += 1;
    let number = session.values_printed;
    session.output.emit(Report::Value {
        number,
        expression: &phrase.text,
        value: &value,
        radix,
        origin: &origin,
    });
    Ok(())
}
