//! The commands. Each file holds a command's help beside the grammar of its arguments.
//!
//! To add a command, write its [`Definition`] in a new module and name it in the list below.

mod attach;
mod backtrace;
mod r#break;
mod condition;
mod r#continue;
mod count;
mod delete;
mod detach;
mod dprintf;
mod enable;
mod examine;
mod explain;
mod frame;
mod goroutine;
mod help;
mod hist;
mod hit;
mod info;
mod list;
mod print;
mod ptype;
mod quit;
mod record;
mod report;
mod reset;
mod run;
mod save;
mod set;
mod show;
mod source;
mod stack;
mod trace;
mod unsupported;
mod up_down;
mod watch;

#[cfg(test)]
mod tests;

use nom::Parser;
use nom::bytes::complete::take_while1;

pub use self::help::TOPICS;
pub use self::info::INFO_TOPICS;
pub use self::save::SAVE_KINDS;
use crate::abbreviation::complete_word;
use crate::entry::Entry;
use crate::parse::{
    Line, NO_ASSIGNMENT, Parsed, after, expected, fail, is_name_char, map, optional,
};
use crate::{Command, Diagnostic, Statement};

struct Definition {
    help: Entry,
    /// Parses what follows the command's name.
    grammar: for<'a> fn(&Line<'a>, &'a str) -> Parsed<'a, Command>,
}

/// The public table holds the help alone, so one list gives two constants.
macro_rules! commands {
    ($($definition:expr),* $(,)?) => {
        const DEFINITIONS: &[Definition] = &[$($definition),*];
        /// Every command, in the order of `help` and the manual.
        pub const COMMANDS: &[Entry] = &[$($definition.help),*];
    };
}

commands![
    r#break::BREAK,
    r#break::TBREAK,
    dprintf::DPRINTF,
    trace::TRACE,
    watch::WATCH,
    print::PRINT,
    examine::EXAMINE,
    backtrace::BACKTRACE,
    frame::FRAME,
    up_down::UP,
    up_down::DOWN,
    hit::HIT,
    goroutine::GOROUTINE,
    hist::HIST,
    count::COUNT,
    stack::STACK,
    report::REPORT,
    reset::RESET,
    delete::DELETE,
    enable::ENABLE,
    enable::DISABLE,
    condition::CONDITION,
    explain::EXPLAIN,
    run::RUN,
    attach::ATTACH,
    detach::DETACH,
    r#continue::CONTINUE,
    ptype::PTYPE,
    ptype::WHATIS,
    list::LIST,
    info::INFO,
    set::SET,
    show::SHOW,
    source::SOURCE,
    save::SAVE,
    record::RECORD,
    help::HELP,
    quit::QUIT,
];

/// Parses one command; a blank line or a comment gives `None`.
///
/// As in C, `(a) - b` is a cast or a subtraction depending on what `a` names, hence `is_type`.
pub fn parse_command(
    line: &str,
    is_type: &dyn Fn(&str) -> bool,
) -> Result<Option<Command>, Diagnostic> {
    let start = line.trim_start();
    if start.is_empty() || start.starts_with('#') {
        return Ok(None);
    }
    Line::new(line, is_type).parse_all(command).map(Some)
}

/// As [`parse_command`], for a line that may begin with `goroutine N`.
pub fn parse_statement(
    line: &str,
    is_type: &dyn Fn(&str) -> bool,
) -> Result<Statement, Diagnostic> {
    let start = line.trim_start();
    if start.is_empty() || start.starts_with('#') {
        return Ok(Statement::default());
    }
    Line::new(line, is_type).parse_all(statement)
}

/// The command that `word` names: by name, alias or unique prefix, in any case.
pub fn resolve(word: &str) -> Result<&'static Entry, String> {
    definition(word).map(|definition| &definition.help)
}

fn definition(word: &str) -> Result<&'static Definition, String> {
    let word = word.to_ascii_lowercase();
    if let Some(why) = unsupported::explanation(&word) {
        return Err(why);
    }
    let find = |name: &str| {
        DEFINITIONS.iter().find(|own| own.help.name == name || own.help.aliases.contains(&name))
    };
    let names: Vec<&str> = COMMANDS.iter().map(|entry| entry.name).collect();
    match find(&word) {
        Some(definition) => Ok(definition),
        None => find(complete_word(&word, &names, "command")?).ok_or(word),
    }
}

fn statement<'a>(line: &Line<'a>, input: &'a str) -> Parsed<'a, Statement> {
    let start = input.trim_start();
    let (word, rest) = start.split_at(start.find(|c| !is_name_char(c)).unwrap_or(start.len()));
    if !definition(word).is_ok_and(|own| own.help.name == goroutine::GOROUTINE.help.name) {
        return map(command(line, input), |own| Statement { goroutine: None, command: Some(own) });
    }
    let (rest, number) = goroutine::number(line, rest)?;
    let then = optional(rest, |rest| command(line, rest));
    map(then, |command| Statement { goroutine: Some(number), command })
}

fn command<'a>(line: &Line<'a>, input: &'a str) -> Parsed<'a, Command> {
    let word: Parsed<&str> = take_while1(is_name_char).parse(input.trim_start());
    let Ok((rest, word)) = word else { return expected(input, "a command; try `help`") };
    match definition(word) {
        Ok(definition) => (definition.grammar)(line, rest),
        Err(_) if after(rest, "=").is_some() => fail(input.trim(), NO_ASSIGNMENT),
        Err(message) => fail(word, message),
    }
}
