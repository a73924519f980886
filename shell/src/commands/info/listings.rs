//! `info functions`, `variables`, `types`, `probes` and `sharedlibrary`.

use anyhow::Result;
use nsdb_commands::Word;
use nsdb_debugger::model::{DebugInfo, Declarations, NameKind};
use serde_json::json;

use crate::output::{Report, heading, printable, table};
use crate::session::Session;

pub fn names(
    session: &mut Session,
    kind: NameKind,
    pattern: Option<&Word>,
    what: &str,
) -> Result<()> {
    let (mut text, mut data) = (String::new(), Vec::new());
    for Declarations { module, names, .. } in
        session.debugger.symbols().declarations(kind, pattern)?
    {
        let mut rows = Vec::new();
        for own in names {
            let address = own.address.map(|address| format!("{address:#x}"));
            let place = own.source.map(|line| line.to_string()).or(address).unwrap_or_default();
            rows.push(vec![format!("  {}", printable(&place)), printable(&own.text).into()]);
            data.push(json!({"name": own.name, "place": place, "declaration": own.text, "module": module}));
        }
        append!(text, "{}:\n{}", printable(&module), table("", &rows));
    }
    let text = if text.is_empty() { format!("No {what} match.") } else { text };
    session.output.emit(Report::Listing { text: &text, key: "names", data: data.into() });
    Ok(())
}

pub fn usdt_probes(session: &mut Session, pattern: Option<&Word>) -> Result<()> {
    let (mut rows, mut data) =
        (heading(&["Probe", "Module", "Address", "Semaphore", "Arguments"]), Vec::new());
    for probe in session.debugger.symbols().usdt_probes(pattern)? {
        let (name, address) =
            (format!("usdt:{}:{}", probe.provider, probe.name), format!("{:#x}", probe.address));
        let semaphore = probe.semaphore.map(|address| format!("{address:#x}"));
        let cells = [
            &name,
            &probe.module,
            &address,
            semaphore.as_deref().unwrap_or_default(),
            &probe.operands,
        ];
        rows.push(cells.map(|cell| printable(cell).into()).into());
        data.push(json!({
            "provider": probe.provider,
            "name": probe.name,
            "module": probe.module,
            "semaphore": semaphore,
            "arguments": probe.operands,
        }));
    }
    let text = if data.is_empty() { "No USDT probes match.".into() } else { table("", &rows) };
    session.output.emit(Report::Listing { text: &text, key: "probes", data: data.into() });
    Ok(())
}

pub fn modules(session: &mut Session) -> Result<()> {
    session.debugger.refresh();
    session.deliver();
    let mut rows = heading(&["From", "To", "Debug information", "Module"]);
    for module in session.debugger.symbols().modules()? {
        let debug_info = match module.debug_info {
            DebugInfo::None => "none",
            DebugInfo::BuiltIn => "built in",
            DebugInfo::Separate => "separate file",
        };
        let [from, to] =
            [module.addresses.start, module.addresses.end].map(|at| format!("{at:#x}"));
        rows.push(vec![
            from,
            to,
            debug_info.into(),
            printable(module.path.as_os_str().as_encoded_bytes()).into(),
        ]);
    }
    session.output.text(table("", &rows));
    Ok(())
}
