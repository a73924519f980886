//! The language of plans, which the compiler and the interpreter share. `plan` exports it.

pub(crate) mod expr;
mod float;
#[cfg(test)]
mod tests;
mod text;

use std::fs::File;
use std::sync::Arc;

pub use expr::{Builtin, Expr, FloatOp, Intrinsic, Op, Var, Vars};
pub use text::Text;

use crate::UnwindTable;
use crate::arch::Word;

pub struct Plan {
    pub sites: Vec<Site>,
    /// The handlers, which sites name by index.
    pub bodies: Vec<Handler>,
    pub sink: Sink,
    /// Whether the first hit that meets the condition switches the probe off.
    pub once: bool,
    /// What a hit captures beyond this many bytes is left out, and shown as not captured.
    pub capture_limit: u32,
    pub unwind_table: Option<UnwindTable>,
}

#[derive(Clone)]
pub struct Site {
    pub hook: Hook,
    /// Where the hook is in its file; the load bias is the instruction pointer less this.
    pub file_address: u64,
    /// The index of its handler.
    pub body: usize,
    /// Sites that take part in the same calls share one.
    pub group: u32,
    /// Becomes part of every aggregate key made here.
    pub label: u32,
    /// What passing the site is estimated to cost the target; the counters add it up.
    pub cost_ns: u32,
}

#[derive(Clone, Debug)]
pub enum Hook {
    Uprobe {
        file: Arc<File>,
        offset: u64,
        semaphore: Option<u64>,
        at_return: bool,
    },
    /// Its context is the registers.
    Kprobe {
        function: String,
        at_return: bool,
    },
    /// Its context is `words` arguments, the last of them the result if `at_return`.
    Fentry {
        module: Option<String>,
        btf_id: u32,
        words: u8,
        at_return: bool,
    },
    RawTracepoint {
        name: String,
        words: u8,
    },
    /// Its context is the event's record, found through [`Builtin::Context`].
    Tracepoint {
        id: u64,
    },
    /// Fires after each write, in every thread.
    Watchpoint {
        address: u64,
        size: u8,
    },
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Sink {
    /// Each hit becomes a record. With `nesting`, it says how many traced calls are around it.
    Events {
        nesting: bool,
    },
    Aggregate(AggregateLayout),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct AggregateLayout {
    pub keys: Vec<KeyKind>,
    /// Absent for a plain count.
    pub buckets: Option<Buckets>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum KeyKind {
    Integer,
    /// Longer texts are cut, and marked as cut.
    Text {
        limit: u32,
    },
    UserStack,
    KernelStack,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Buckets {
    PowersOfTwo,
    Linear { step: u64 },
}

/// What runs at a site. Sites with equal handlers share their code.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Handler {
    /// For a probe that was moved: each word to restore, the word that holds it, and what to add.
    pub restored: Vec<(Word, Word, i64)>,
    /// Zero means that this was no hit at all, and nothing is counted.
    pub guard: Option<Expr>,
    pub role: Role,
    /// Which call this is. Every role but a plain hit needs it.
    pub call: Option<Call>,
    /// Whether to ignore an arrival that a [`Role::TailCallOut`] announced.
    pub skips_handovers: bool,
    pub condition: Option<Expr>,
    pub statements: Vec<Stmt>,
    pub keys: Vec<Key>,
    pub measure: Option<Measure>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub enum Role {
    #[default]
    Hit,
    /// A hit that can use the registers which [`Role::SaveEntryRegisters`] kept.
    HitWithEntryRegisters,
    /// Keeps the registers at a function's entry, and reports nothing.
    SaveEntryRegisters,
    /// Starts a call, and keeps what it captures, and the values `saved`, until the return.
    /// Where the first instruction is also a way out, `then` is what runs for that.
    Enter {
        saved: Vec<Expr>,
        then: Option<Box<Handler>>,
    },
    Return,
    /// A jump to a function's entry: announces that the call goes on there.
    TailCallOut,
    /// Forgets the call unless a [`Role::TailCallOut`] announced this arrival.
    TailCallIn,
    /// A hit only if this value differs from the last one seen.
    Change(Expr),
    /// Notes the site's load bias as that of the module numbered by its group.
    /// With `then_stop` the process gets SIGSTOP, so that is only for a child that nsdb will resume.
    PublishBias {
        then_stop: bool,
    },
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Call {
    /// Tells stacks apart where `frame` alone does not; zero otherwise.
    pub stack: Expr,
    /// The same at entry and return, and lower for a deeper call.
    pub frame: Expr,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Key {
    Integer(Expr),
    Text(Text),
    /// A text that the call's entry read: where it starts in the upper half, and its length in the lower.
    SavedText(Expr),
    UserStack {
        instruction: Expr,
        stack: Expr,
        frame: Expr,
    },
    KernelStack,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Measure {
    pub value: Expr,
    pub signed: bool,
}

/// A statement either completes or fails; a failure skips to the end of the nearest `Try`.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Stmt {
    Let(Var, Expr),
    If(Expr, Vec<Stmt>, Vec<Stmt>),
    Try(Vec<Stmt>),
    /// Runs `times` rounds, and at most `limit`.
    Loop {
        times: Expr,
        limit: u32,
        index: Var,
        body: Vec<Stmt>,
    },
    Break,
    /// Copies `length` bytes, and at most `limit`, into the record.
    Capture {
        address: Expr,
        length: Expr,
        limit: u32,
    },
    /// Copies up to `limit` bytes of a text into the record, from where [`Expr::Buffered`] reads
    /// them at `start`. If `length` comes out as `limit`, the text may go on.
    ReadText {
        text: Text,
        limit: u32,
        start: Var,
        length: Var,
    },
    CaptureKernelStack,
}

impl Stmt {
    pub fn when(condition: Expr, then: Vec<Stmt>) -> Stmt {
        Stmt::If(condition, then, Vec::new())
    }

    /// Calls the visitors on this statement and on every statement and expression inside it.
    pub fn visit(&self, visitor: &mut dyn FnMut(Node)) {
        visitor(Node::Stmt(self));
        let (exprs, blocks): (Vec<&Expr>, Vec<&Vec<Stmt>>) = match self {
            Stmt::Let(_, value) => (vec![value], vec![]),
            Stmt::If(condition, then, otherwise) => (vec![condition], vec![then, otherwise]),
            Stmt::Try(body) => (vec![], vec![body]),
            Stmt::Loop { times, body, .. } => (vec![times], vec![body]),
            Stmt::Capture { address, length, .. } => (vec![address, length], vec![]),
            Stmt::ReadText { text, .. } => (text.operands(), vec![]),
            Stmt::Break | Stmt::CaptureKernelStack => (vec![], vec![]),
        };
        exprs.into_iter().for_each(|expr| expr.visit(visitor));
        blocks.into_iter().flatten().for_each(|statement| statement.visit(visitor));
    }
}

#[derive(Clone, Copy)]
pub enum Node<'a> {
    Stmt(&'a Stmt),
    Expr(&'a Expr),
}

impl Handler {
    /// This handler, and the one that runs right after it.
    pub fn with_chained(&self) -> impl Iterator<Item = &Handler> {
        let chained =
            if let Role::Enter { then, .. } = &self.role { then.as_deref() } else { None };
        [self].into_iter().chain(chained)
    }

    /// Visits everything that runs at this site.
    pub fn visit(&self, visitor: &mut dyn FnMut(Node)) {
        let mut exprs: Vec<&Expr> = self.guard.iter().chain(&self.condition).collect();
        exprs.extend(self.call.iter().flat_map(|call| [&call.stack, &call.frame]));
        exprs.extend(self.measure.iter().map(|measure| &measure.value));
        match &self.role {
            Role::Enter { saved, .. } => exprs.extend(saved),
            Role::Change(value) => exprs.push(value),
            _ => {}
        }
        for key in &self.keys {
            match key {
                Key::Integer(value) | Key::SavedText(value) => exprs.push(value),
                Key::Text(text) => exprs.extend(text.operands()),
                Key::UserStack { instruction, stack, frame } => {
                    exprs.extend([instruction, stack, frame])
                }
                Key::KernelStack => {}
            }
        }
        exprs.into_iter().for_each(|expr| expr.visit(visitor));
        self.statements.iter().for_each(|statement| statement.visit(visitor));
    }
}
