//! `info symbol`, `address`, `line` and `scope`.

use anyhow::{Context, Result, bail};
use nsdb_commands::{Diagnostic, Location, Phrase, Word};
use nsdb_debugger::model::{
    Definition, DefinitionKind, LineInfo, Owner, ScopeInfo, VariableInfo, VariableRole,
};

use crate::output::{printable, table};
use crate::session::Session;

const SCOPES_SHOWN: usize = 16;

fn show_lines(session: &mut Session, lines: &[String]) {
    session.output.text(lines.iter().map(printable).collect::<Vec<_>>().join("\n"));
}

pub fn symbol(session: &mut Session, phrase: &Phrase) -> Result<()> {
    let hit = session.hit_for(phrase)?;
    let address = session.debugger.evaluate_address(phrase, session.selection.frame_of(&hit))?;
    let symbol = session
        .debugger
        .symbols()
        .symbol_at(address)
        .with_context(|| format!("no symbol holds {address:#x}"))?;
    let offset = if symbol.offset > 0 { format!(" + {}", symbol.offset) } else { String::new() };
    let section = symbol.section.map(|name| format!("section {name} of ")).unwrap_or_default();
    let module = symbol.module.as_deref().unwrap_or("the kernel");
    show_lines(session, &[format!("{}{offset} in {section}{module}", symbol.name)]);
    Ok(())
}

fn definition_text(definition: Definition) -> String {
    let at = |address: Option<u64>| {
        address.map_or("an address hidden from this user".into(), |own| format!("{own:#x}"))
    };
    let what = match definition.kind {
        DefinitionKind::Function(address) => format!("a function at {}", at(address)),
        DefinitionKind::Inlined(address) => format!("inlined at {address:#x}"),
        DefinitionKind::Variable(address) => format!("a variable at {}", at(address)),
        DefinitionKind::Elsewhere(location) => location,
        _ => "defined".into(),
    };
    let owner = match definition.owner {
        Owner::Module(name) => name,
        Owner::Kernel(Some(module)) => format!("the kernel module {module}"),
        Owner::Kernel(None) => "the kernel".into(),
    };
    format!("{} is {what} in {owner}.", definition.name)
}

pub fn address(session: &mut Session, name: &Word) -> Result<()> {
    let lines: Vec<String> = session
        .debugger
        .symbols()
        .definitions(&name.text)
        .into_iter()
        .map(definition_text)
        .collect();
    if lines.is_empty() {
        return Err(Diagnostic::new(
            name.span,
            format!("there is no function or variable `{}`", name.text),
        )
        .into());
    }
    show_lines(session, &lines);
    Ok(())
}

fn line_text(line: LineInfo) -> String {
    let symbol =
        line.symbol.map(|(name, offset)| format!(" <{name}+{offset}>")).unwrap_or_default();
    let subject = line.source.map_or("Code without line information".into(), |own| {
        format!("Line {} of {}", own.number, own.path)
    });
    format!("{subject} is at {:#x}{symbol}.", line.address)
}

pub fn line(session: &mut Session, location: &Location) -> Result<()> {
    let lines: Vec<String> =
        session.debugger.symbols().lines(location)?.into_iter().map(line_text).collect();
    if lines.is_empty() {
        bail!("the kernel's lines are not known");
    }
    show_lines(session, &lines);
    Ok(())
}

fn variable_row(variable: VariableInfo) -> Vec<String> {
    let role = match variable.role {
        VariableRole::Argument => "argument",
        VariableRole::UsdtArgument => "USDT argument",
        VariableRole::Static => "static",
        _ => "local",
    };
    vec![format!("  {}", printable(&variable.declaration)), role.into(), variable.location]
}

fn scope_text(scope: ScopeInfo, location: &Location) -> String {
    let heading = scope.code.map_or(location.text.clone(), |code| {
        let source = code.source.map(|line| format!(" ({line})")).unwrap_or_default();
        format!(
            "{}{} at {:#x}{source}",
            code.function,
            if code.is_inlined { ", inlined" } else { "" },
            code.address
        )
    });
    let body = match scope.variables.is_empty() {
        true => format!(
            "  no variables{}\n",
            scope.advice.map(|advice| format!(": {advice}")).unwrap_or_default()
        ),
        false => table("", &scope.variables.into_iter().map(variable_row).collect::<Vec<_>>()),
    };
    format!("In {}:\n{body}", printable(&heading))
}

pub fn scope(session: &mut Session, location: &Location) -> Result<()> {
    let mut scopes = session.debugger.symbols().scopes(location)?;
    let mut text: String =
        scopes.by_ref().take(SCOPES_SHOWN).map(|scope| scope_text(scope, location)).collect();
    if scopes.len() > 0 {
        append!(text, "(and {} more places)", scopes.len());
    }
    session.output.text(text);
    Ok(())
}
