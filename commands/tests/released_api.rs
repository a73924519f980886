//! Names every public item of release 0.1.0, so that a change that breaks its users fails here.
//!
//! The patterns have no `..` and the matches no `_`: a new field or variant is such a change.

use std::fmt::Debug;
use std::time::Duration;

use nsdb_commands::bcc::{self, ArgdistProbe, Point, TraceProbe};
use nsdb_commands::table::{self, Entry, Group};
use nsdb_commands::*;

/// Compiles only if the struct has just these fields, of these types.
macro_rules! structs {
    ($($name:ident { $($field:ident: $type:ty),* })*) => {$(
        const _: fn($name) = |$name { $($field),* }| { $(let _: $type = $field;)* };
    )*};
}

/// Compiles only if the enum has just these variants, with these fields.
macro_rules! enums {
    ($($name:ident {
        $($variant:ident $(($($item:ident: $item_type:ty),*))? $({ $($field:ident: $type:ty),* })?),*
    })*) => {$(
        const _: fn($name) = |value| match value {
            $($name::$variant $(($($item),*))? $({ $($field),* })? => {
                $($(let _: $item_type = $item;)*)?
                $($(let _: $type = $field;)*)?
            })*
        };
    )*};
}

macro_rules! implement {
    ($bound:ident: $($name:ty),*) => { $(const _: fn() = $bound::<$name>;)* };
}

type Text = &'static str;
type Texts = &'static [Text];
type IsType<'a> = &'a dyn Fn(&str) -> bool;
type Parsed<T> = Result<T, Diagnostic>;

structs! {
    Span { start: usize, end: usize }
    Diagnostic { span: Span, message: String }
    Numbered { first: u64, last: u64, span: Span }
    ProbeSpec { subject: Subject, action: Action, condition: Option<Phrase> }
    Conversion { flags: String, width: usize, precision: Option<usize>, bits: u32, letter: char }
    ExamineFormat { count: u64, style: ExamineStyle, unit: Option<u64> }
    WaitLimit { time: Option<Duration>, hits: Option<u64> }
    Expr { kind: ExprKind, span: Span }
    Phrase { expr: Expr, text: String }
    IntegerLiteral { value: u64, decimal: bool, unsigned: bool, long: bool }
    Word { text: String, span: Span }
    TypeName { tag: Option<TypeTag>, name: String, derivations: Vec<Derivation>, span: Span }
    Location { kind: LocationKind, text: String, span: Span }
    Entry {
        name: Text, aliases: Texts, group: Group, usage: Text, summary: Text, details: Text,
        examples: Texts
    }
    Point { location: String, function: String, is_return: bool }
    TraceProbe {
        point: Point, condition: Option<String>, format: Vec<FormatPart>, arguments: Vec<String>
    }
    ArgdistProbe {
        point: Point, condition: Option<String>, values: Vec<(String, String)>,
        label: Option<String>
    }
}

enums! {
    Command {
        Probe(a: Box<ProbeSpec>), Print { radix: Option<Radix>, phrase: Phrase },
        Examine { format: ExamineFormat, address: Phrase }, Ptype(a: TypeOrExpr),
        Whatis(a: TypeOrExpr), List { from: Option<Location>, to: Option<u32> }, Info(a: Info),
        Report { probes: Vec<Numbered>, schedule: Schedule }, Reset(a: Vec<Numbered>),
        SaveFolded { probe: Numbered, path: String },
        SaveFlamegraph { probe: Numbered, path: String }, SaveBreakpoints(a: String),
        SaveTranscript(a: String), Record(a: String), StopRecording,
        Backtrace { full: bool, limit: Option<u64> }, Frame(a: Option<Numbered>), Up(a: u64),
        Down(a: u64), Hit(a: Option<Numbered>), Run(a: Option<String>), Attach(a: Word), Detach,
        Continue(a: WaitLimit), Delete(a: Vec<Numbered>), Enable(a: Vec<Numbered>),
        Disable(a: Vec<Numbered>), Condition { probe: Numbered, condition: Option<Phrase> },
        Explain(a: Numbered), Set { name: Word, value: Word }, Show(a: Option<Word>),
        Source(a: String), Help(a: Option<Word>), Quit
    }
    Subject { Code(a: Location), Data(a: Phrase) }
    Action {
        Break { once: bool, print: Vec<Phrase> },
        Dprintf { format: Vec<FormatPart>, arguments: Vec<Phrase> }, Trace { print: Vec<Phrase> },
        Hist { value: Phrase, keys: Vec<Phrase>, step: Option<u64> }, Count { keys: Vec<Phrase> },
        Stack, Watch
    }
    FormatPart { Literal(a: String), Conversion(a: Conversion) }
    Radix { Hex, Signed, Unsigned, Binary, Octal, Char, Text, Address }
    ExamineStyle { Radix(a: Radix), Float, Instruction }
    Schedule { Now, Every(a: Duration), Off }
    Info {
        Breakpoints, Args, Locals, Hits(a: Option<u64>), Registers(a: Vec<Word>),
        Functions(a: Option<Word>), Variables(a: Option<Word>), Types(a: Option<Word>),
        Probes(a: Option<Word>), Threads, Goroutines, SharedLibrary, Symbol(a: Phrase),
        Address(a: Word), Scope(a: Location), Line(a: Location)
    }
    ExprKind {
        Integer(a: IntegerLiteral), Float { value: f64, single: bool }, Char(a: u8),
        Text(a: Vec<u8>), Duration(a: u64), Name(a: String), Dollar(a: String),
        Unary(a: UnaryOp, b: Box<Expr>), Binary(a: BinaryOp, b: Box<Expr>, c: Box<Expr>),
        Conditional(a: Box<Expr>, b: Box<Expr>, c: Box<Expr>), Member(a: Box<Expr>, b: Word),
        Index(a: Box<Expr>, b: Box<Expr>), Repeat(a: Box<Expr>, b: Box<Expr>),
        Cast(a: TypeName, b: Box<Expr>), SizeOf(a: Box<TypeOrExpr>), Call(a: Word, b: Vec<Expr>)
    }
    UnaryOp { Plus, Negate, Not, Complement, Dereference, AddressOf }
    BinaryOp {
        Or, And, BitOr, BitXor, BitAnd, Equal, NotEqual, Less, LessOrEqual, Greater,
        GreaterOrEqual, ShiftLeft, ShiftRight, Add, Subtract, Multiply, Divide, Remainder
    }
    TypeTag { Struct, Union, Enum }
    Derivation { Pointer, Array(a: u64) }
    TypeOrExpr { Type(a: TypeName), Expr(a: Expr) }
    LocationKind {
        Function { scopes: Vec<String>, name: NamePattern, offset: Option<u64> },
        Line { module: Option<String>, file: Option<String>, line: u32 }, Address(a: u64),
        Usdt { module: Option<String>, provider: Option<String>, name: String },
        Syscall(a: String), Tracepoint { category: String, name: String }, Kernel(a: String)
    }
    NamePattern { Exact(a: String), Glob(a: String), Regex(a: String) }
    Group { Probing, Hits, Aggregates, Probes, Program, Shell }
}

fn tree<T: Clone + Debug + PartialEq + Send + Sync>() {}
fn exact<T: Clone + Debug + Eq>() {}
fn copied<T: Copy + Eq>() {}
fn defaulted<T: Default>() {}
fn error<T: std::error::Error>() {}

implement!(tree: Command, ProbeSpec, Subject, Action, Info, Expr, Phrase, ExprKind, TypeName, TypeOrExpr);
implement!(exact: Diagnostic, Word, FormatPart, Conversion, Location, LocationKind, NamePattern);
implement!(exact: Point, TraceProbe, ArgdistProbe);
implement!(copied: Span, Numbered, Radix, ExamineFormat, ExamineStyle, WaitLimit, Schedule);
implement!(copied: IntegerLiteral, UnaryOp, BinaryOp, TypeTag, Derivation, Group);
implement!(defaulted: Span, WaitLimit);
implement!(error: Diagnostic);

const _: fn(&str, IsType) -> Parsed<Option<Command>> = parse_command;
const _: fn(&str, IsType) -> Parsed<Phrase> = parse_expression;
const _: fn(&str, Vec<String>) -> Option<String> = closest;
const _: fn(&str, Texts) -> String = did_you_mean;
const _: fn(&str) -> Result<&'static Entry, String> = table::resolve;
const _: for<'c> fn(&str, &[&'c str], &str) -> Result<&'c str, String> = table::complete_word;
const _: fn(&str) -> Parsed<TraceProbe> = bcc::parse_trace;
const _: fn(&str) -> Parsed<ArgdistProbe> = bcc::parse_argdist;
const _: fn(&str, bool) -> Parsed<Point> = bcc::parse_stackcount;
const _: fn(Span, Span) -> Span = Span::to;
const _: fn(Span, String) -> Diagnostic = Diagnostic::new;
const _: fn(&Action) -> Text = Action::verb;
const _: fn(&Action) -> Vec<&Phrase> = Action::phrases;
const _: fn(&Action) -> bool = Action::is_aggregate;
const _: fn(&Subject) -> &str = Subject::text;
const _: fn(&Expr) -> Vec<&Expr> = Expr::operands;
const _: fn(&Expr) -> bool = |expr| expr.any(&|_: &ExprKind| true);
const _: fn(BinaryOp) -> bool = BinaryOp::is_comparison;
const _: fn(Group) -> Text = Group::title;
const _: [Group; 6] = Group::ALL;
const _: [Text; 16] = table::INFO_TOPICS;

#[test]
fn the_released_commands_keep_their_order() {
    const COMMANDS: &[Entry] = table::COMMANDS;
    let released = "break tbreak dprintf trace watch print x backtrace frame up down hit hist \
        count stack report reset delete enable disable condition explain run attach detach \
        continue ptype whatis list info set show source save record help quit";
    let released: Vec<&str> = released.split(' ').collect();
    let names = COMMANDS.iter().map(|entry| entry.name);
    assert_eq!(names.filter(|name| released.contains(name)).collect::<Vec<_>>(), released);
}

#[test]
fn the_released_constants_keep_their_values() {
    assert_eq!((MAX_LINE_LENGTH, Numbered::LATEST), (16 * 1024, u64::MAX));
    assert_eq!(table::SAVE_KINDS, ["breakpoints", "transcript", "folded", "flamegraph"]);
    assert_eq!(table::TOPICS.map(|(name, _): (Text, Text)| name), ["locations", "expressions"]);
}
