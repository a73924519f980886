//! `set`.

use anyhow::Result;
use nsdb_commands::{Diagnostic, Word};

use crate::session::Session;
use crate::settings::Setting;

/// Scripts written for gdb begin with these.
const OF_GDB: [&str; 5] = ["pagination", "confirm", "height", "width", "pretty"];

pub fn set(session: &mut Session, name: &Word, value: &Word) -> Result<()> {
    match (name.text.to_ascii_lowercase().as_str(), value.text.split_once(' ')) {
        (own, _) if OF_GDB.contains(&own) => {
            session.output.notice(format!("`set {own}` has no effect in nsdb."));
            return Ok(());
        }
        ("breakpoint", Some(("pending", switch))) => {
            let name = Word { text: "pending".into(), ..*name };
            return set(session, &name, &Word { text: switch.trim().into(), ..*value });
        }
        _ => {}
    }
    let (setting, mut settings) = (Setting::named(name)?, session.debugger.settings().clone());
    (setting.set)(&mut settings, &value.text)
        .map_err(|error| Diagnostic::new(value.span, format!("{}: {error:#}", setting.name)))?;
    Ok(session.debugger.configure(settings)?)
}
