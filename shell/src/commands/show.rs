//! `show`.

use anyhow::Result;
use nsdb_commands::Word;

use crate::output::table;
use crate::session::Session;
use crate::settings::{SETTINGS, Setting};

pub fn show(session: &mut Session, name: Option<&Word>) -> Result<()> {
    let value = |setting: &Setting| (setting.show)(session.debugger.settings());
    let text = match name.map(Setting::named).transpose()? {
        Some(setting) if value(setting).is_empty() => format!("{} is empty", setting.name),
        Some(setting) => format!("{} is {}", setting.name, value(setting)),
        None => {
            let row = |setting: &Setting| {
                vec![setting.name.into(), value(setting), setting.summary.into()]
            };
            table("", &SETTINGS.iter().map(row).collect::<Vec<_>>())
        }
    };
    session.output.text(text);
    Ok(())
}
