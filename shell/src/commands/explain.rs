//! `explain`.

use anyhow::Result;
use nsdb_commands::Numbered;
use nsdb_debugger::model::SiteExplanation;
use serde_json::json;

use super::numbers;
use crate::output::{Report, grouped, plural, printable, probe_title};
use crate::session::Session;

fn module(site: &SiteExplanation) -> &str {
    site.place.module.as_deref().unwrap_or("kernel")
}

fn describe(site: &SiteExplanation, text: &mut String) {
    let manner = if site.is_emulated { "emulated" } else { "single-stepped" };
    let place = match site.addresses {
        Some((asked, actual)) if asked != actual => {
            format!("{} {asked:#x}, moved to {actual:#x}, {manner}", module(site))
        }
        Some((asked, _)) => format!("{} {asked:#x}, {manner}", module(site)),
        None => site.hook.clone(),
    };
    let function = printable(&*site.place.function);
    append_line!(
        text,
        "  {} of {function}: {}, about {} ns a hit",
        site.purpose,
        printable(&place),
        site.cost_ns
    );
    append!(
        text,
        "    reads {}, {} and {} of up to {} bytes in all",
        plural(site.reads.words, "word"),
        plural(site.reads.strings, "string"),
        plural(site.reads.blocks, "block"),
        grouped(site.reads.block_bytes)
    );
    if !site.values.is_empty() {
        append!(text, ", for {}", printable(&site.values.join(", ")));
    }
    text.push('\n');
}

pub fn explain(session: &mut Session, number: Numbered) -> Result<()> {
    let id = numbers::probe(session, number)?;
    let (probe, explanation) = (session.debugger.probe(id)?, session.debugger.explain(id)?);
    let mut text =
        format!("{}: {}\n\nSites:\n", probe_title(&probe), printable(&probe.spec.to_string()));
    explanation.sites.iter().for_each(|site| describe(site, &mut text));
    explanation.listings.iter().for_each(|listing| append!(text, "\nBPF program:\n{listing}"));
    let data = explanation.sites.iter().map(|site| {
        json!({
            "function": &*site.place.function,
            "purpose": site.purpose,
            "module": module(site),
            "addresses": site.addresses.map(|(asked, actual)| [asked, actual].map(|at| format!("{at:#x}"))),
            "emulated": site.is_emulated,
        })
    });
    session.output.emit(Report::Listing { text: &text, key: "sites", data: data.collect() });
    Ok(())
}
