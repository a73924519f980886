use std::time::Duration;

use crate::{Location, Phrase, Span, TypeOrExpr, Word};

#[derive(Clone, Debug, PartialEq)]
pub enum Command {
    Probe(Box<ProbeSpec>),
    Print {
        radix: Option<Radix>,
        phrase: Phrase,
    },
    Examine {
        format: ExamineFormat,
        address: Phrase,
    },
    Ptype(TypeOrExpr),
    Whatis(TypeOrExpr),
    List {
        from: Option<Location>,
        to: Option<u32>,
    },
    Info(Info),
    Report {
        probes: Vec<Numbered>,
        schedule: Schedule,
    },
    Reset(Vec<Numbered>),
    SaveFolded {
        probe: Numbered,
        path: String,
    },
    SaveFlamegraph {
        probe: Numbered,
        path: String,
    },
    SaveBreakpoints(String),
    SaveTranscript(String),
    Record(String),
    StopRecording,
    Backtrace {
        full: bool,
        limit: Option<u64>,
    },
    Frame(Option<Numbered>),
    Up(u64),
    Down(u64),
    Hit(Option<Numbered>),
    /// The arguments as typed, still to be split into words.
    Run(Option<String>),
    Attach(Word),
    Detach,
    Continue(WaitLimit),
    Delete(Vec<Numbered>),
    Enable(Vec<Numbered>),
    Disable(Vec<Numbered>),
    Condition {
        probe: Numbered,
        condition: Option<Phrase>,
    },
    Explain(Numbered),
    Set {
        name: Word,
        value: Word,
    },
    Show(Option<Word>),
    Source(String),
    Help(Option<Word>),
    Quit,
}

/// The number of a probe, hit or frame, or an inclusive range of them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Numbered {
    pub first: u64,
    pub last: u64,
    pub span: Span,
}

impl Numbered {
    /// `$bpnum`: the probe that was set last.
    pub const LATEST: u64 = u64::MAX;
}

/// Everything a probing command asks for.
#[derive(Clone, Debug, PartialEq)]
pub struct ProbeSpec {
    pub subject: Subject,
    pub action: Action,
    pub condition: Option<Phrase>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Subject {
    Code(Location),
    /// The object that `watch` observes.
    Data(Phrase),
}

#[derive(Clone, Debug, PartialEq)]
pub enum Action {
    Break { once: bool, print: Vec<Phrase> },
    Dprintf { format: Vec<FormatPart>, arguments: Vec<Phrase> },
    Trace { print: Vec<Phrase> },
    Hist { value: Phrase, keys: Vec<Phrase>, step: Option<u64> },
    Count { keys: Vec<Phrase> },
    Stack,
    Watch,
}

impl Action {
    /// The command that asks for this action.
    pub fn verb(&self) -> &'static str {
        match self {
            Action::Break { once: false, .. } => "break",
            Action::Break { once: true, .. } => "tbreak",
            Action::Dprintf { .. } => "dprintf",
            Action::Trace { .. } => "trace",
            Action::Hist { .. } => "hist",
            Action::Count { .. } => "count",
            Action::Stack => "stack",
            Action::Watch => "watch",
        }
    }

    /// The expressions that the action evaluates on each hit.
    pub fn phrases(&self) -> Vec<&Phrase> {
        match self {
            Action::Break { print: list, .. }
            | Action::Trace { print: list }
            | Action::Dprintf { arguments: list, .. }
            | Action::Count { keys: list } => list.iter().collect(),
            Action::Hist { value, keys, .. } => std::iter::once(value).chain(keys).collect(),
            Action::Stack | Action::Watch => Vec::new(),
        }
    }

    pub fn is_aggregate(&self) -> bool {
        matches!(self, Action::Hist { .. } | Action::Count { .. } | Action::Stack)
    }
}

impl Subject {
    pub fn text(&self) -> &str {
        match self {
            Subject::Code(location) => &location.text,
            Subject::Data(phrase) => &phrase.text,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum FormatPart {
    Literal(String),
    Conversion(Conversion),
}

/// One `%` directive of a `dprintf` format.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Conversion {
    pub flags: String,
    pub width: usize,
    pub precision: Option<usize>,
    /// The integer width that the length modifier selects.
    pub bits: u32,
    pub letter: char,
}

/// The letter after `print/`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Radix {
    Hex,
    Signed,
    Unsigned,
    Binary,
    Octal,
    Char,
    Text,
    Address,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ExamineFormat {
    pub count: u64,
    pub style: ExamineStyle,
    /// Bytes in each unit, when given.
    pub unit: Option<u64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ExamineStyle {
    Radix(Radix),
    Float,
    Instruction,
}

/// A wait ends at whichever limit comes first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct WaitLimit {
    pub time: Option<Duration>,
    pub hits: Option<u64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Schedule {
    Now,
    Every(Duration),
    Off,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Info {
    Breakpoints,
    Args,
    Locals,
    Hits(Option<u64>),
    Registers(Vec<Word>),
    Functions(Option<Word>),
    Variables(Option<Word>),
    Types(Option<Word>),
    Probes(Option<Word>),
    Threads,
    Goroutines,
    SharedLibrary,
    Symbol(Phrase),
    Address(Word),
    Scope(Location),
    Line(Location),
}
