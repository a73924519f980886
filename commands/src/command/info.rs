//! `info`.

use super::Definition;
use crate::entry::{Entry, Group};
use crate::parse::{
    Line, Parsed, after_keyword, bare_word, choice, integer, map, optional, remainder,
};
use crate::{Command, Info};

pub(super) const INFO: Definition = Definition {
    help: Entry {
        name: "info",
        aliases: &["i"],
        group: Group::Program,
        usage: "info TOPIC [ARGUMENT]",
        summary: "List what nsdb knows",
        details: "Of probes: `breakpoints`. Of hits: `hits [N]`, `args`, `locals`, `registers`. Of the \
            process: `threads`, `goroutines`, `sharedlibrary`. Of the program: `functions`, `variables`, `types` \
            and `probes` (USDT), each with an optional regular expression; `symbol ADDRESS`, \
            `address NAME` and `line LOC`. `scope LOC` says which variables a probe there can \
            read, and why not the others.",
        examples: &["info breakpoints", "info functions ^parse_", "info scope shop.c:88"],
    },
    grammar: arguments,
};

pub const INFO_TOPICS: [&str; 16] = [
    "breakpoints",
    "args",
    "locals",
    "hits",
    "registers",
    "functions",
    "variables",
    "types",
    "probes",
    "threads",
    "goroutines",
    "sharedlibrary",
    "symbol",
    "address",
    "scope",
    "line",
];

fn arguments<'a>(line: &Line<'a>, input: &'a str) -> Parsed<'a, Command> {
    match after_keyword(input, "frame") {
        Some(rest) => Ok((rest, Command::Frame(None))),
        None => map(topic(line, input), Command::Info),
    }
}

fn topic<'a>(line: &Line<'a>, input: &'a str) -> Parsed<'a, Info> {
    let (rest, topic) = match bare_word(input) {
        Ok((rest, "l" | "lo")) => (rest, "locals"),
        Ok((rest, "a")) => (rest, "args"),
        Ok((rest, "watchpoints")) => (rest, "breakpoints"),
        _ => choice(input, &INFO_TOPICS, "info topic")?,
    };
    match topic {
        "breakpoints" => Ok((rest, Info::Breakpoints)),
        "args" => Ok((rest, Info::Args)),
        "locals" => Ok((rest, Info::Locals)),
        "hits" => map(optional(rest, |rest| integer(rest, "a count")), Info::Hits),
        "registers" => map(remainder(rest), |names| {
            let names = names.split_whitespace().map(|name| name.trim_start_matches('$'));
            Info::Registers(names.map(|name| line.word(name)).collect())
        }),
        "functions" => map(line.rest_as_word(rest), Info::Functions),
        "variables" => map(line.rest_as_word(rest), Info::Variables),
        "types" => map(line.rest_as_word(rest), Info::Types),
        "probes" => map(line.rest_as_word(rest), Info::Probes),
        "threads" => Ok((rest, Info::Threads)),
        "goroutines" => Ok((rest, Info::Goroutines)),
        "sharedlibrary" => Ok((rest, Info::SharedLibrary)),
        "symbol" => map(line.phrase(rest), Info::Symbol),
        "address" => map(line.required_word(rest, "a function or variable"), Info::Address),
        "scope" => map(line.location(rest), Info::Scope),
        _ => map(line.location(rest), Info::Line),
    }
}
