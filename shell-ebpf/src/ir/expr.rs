//! Expressions over 64-bit words. Widths and signs are explicit operations.

use std::sync::Arc;

use super::{Node, Stmt};
use crate::arch::Word;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Var(pub u32);

/// Hands out variables. A copy hands out the same ones again, for code that runs at another time.
#[derive(Clone, Debug, Default)]
pub struct Vars(u32);

impl Vars {
    pub(crate) fn starting_at(first: u32) -> Vars {
        Vars(first)
    }

    pub fn fresh(&mut self) -> Var {
        self.0 += 1;
        Var(self.0 - 1)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Expr {
    Const(u64),
    Var(Var),
    Word(Word),
    /// The word as it was when the call began.
    EntryWord(Word),
    /// One of the values that the call's entry saved, and how that was computed there.
    AtEntry {
        slot: u32,
        value: Arc<Expr>,
    },
    Builtin(Builtin),
    /// The load bias of another module, by the number that it was published under.
    ModuleBias(u32),
    /// Zero-extended. What it reads also goes into the record.
    Load {
        address: Arc<Expr>,
        size: u8,
    },
    /// Bytes of a text that [`Stmt::ReadText`] has read.
    Buffered {
        offset: Arc<Expr>,
        size: u8,
    },
    Binary(Op, Arc<Expr>, Arc<Expr>),
    Extend {
        value: Arc<Expr>,
        bits: u8,
        signed: bool,
    },
    /// Evaluates only the branch that is taken.
    Select {
        condition: Arc<Expr>,
        then: Arc<Expr>,
        otherwise: Arc<Expr>,
    },
    Block(Arc<[Stmt]>, Arc<Expr>),
    /// BPF has no floating point: it only performs the operands' loads, and yields no useful value.
    Float(FloatOp, Arc<Expr>, Arc<Expr>),
    Fail(Arc<str>),
    Intrinsic(Intrinsic),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Builtin {
    /// The load bias of the site's module.
    Bias,
    /// As nsdb's pid namespace sees it, like `Tid`.
    Pid,
    Tid,
    Uid,
    Gid,
    Cpu,
    /// Known in conditions and keys only: no record keeps it.
    Cgroup,
    Latency,
    ThreadPointer,
    /// The watched value before and after a change.
    Old,
    New,
    /// Where the main thread's stack begins.
    MainStackTop,
    /// The address of the hook's context.
    Context,
    /// The address of the running `task_struct`.
    Task,
    /// The address of the registers saved when the thread entered the kernel.
    UserRegisters,
    /// Whether the running process is one of those being traced.
    IsTarget,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Op {
    Add,
    Subtract,
    Multiply,
    /// Fails on a zero divisor, as `Remainder` does.
    Divide {
        signed: bool,
    },
    Remainder {
        signed: bool,
    },
    And,
    Or,
    Xor,
    /// Counts are taken modulo 64.
    ShiftLeft,
    ShiftRight {
        signed: bool,
    },
    Equal,
    NotEqual,
    Less {
        signed: bool,
    },
    LessOrEqual {
        signed: bool,
    },
}

/// On the bits of doubles.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum FloatOp {
    Add,
    Subtract,
    Multiply,
    Divide,
    /// Rounds the left operand to single precision, and gives the bits of that float.
    Narrow,
}

/// What only the compiler itself writes.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Intrinsic(pub(crate) Primitive);

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Primitive {
    Helper(crate::asm::Helper),
    /// Counts the call that is being entered as lost, and ends the hit.
    LoseCall,
    /// A read that never faults a page in and leaves nothing in the record.
    ProbeRead {
        address: Arc<Expr>,
        size: u8,
        in_kernel: bool,
    },
    UnwindWord(Arc<Expr>),
    /// A word of the copy that was made of the process's load biases.
    CopiedBias(Arc<Expr>),
    /// Stores into the aggregate key's words from `offset` on.
    SetKeyWord {
        offset: u32,
        words: u32,
        index: Arc<Expr>,
        value: Arc<Expr>,
    },
}

impl Op {
    /// `None` on division by zero.
    pub fn apply(self, a: u64, b: u64) -> Option<u64> {
        let (signed_a, signed_b) = (a as i64, b as i64);
        Some(match self {
            Op::Divide { .. } | Op::Remainder { .. } if b == 0 => return None,
            Op::Add => a.wrapping_add(b),
            Op::Subtract => a.wrapping_sub(b),
            Op::Multiply => a.wrapping_mul(b),
            Op::Divide { signed: true } => signed_a.wrapping_div(signed_b) as u64,
            Op::Divide { signed: false } => a / b,
            Op::Remainder { signed: true } => signed_a.wrapping_rem(signed_b) as u64,
            Op::Remainder { signed: false } => a % b,
            Op::And => a & b,
            Op::Or => a | b,
            Op::Xor => a ^ b,
            Op::ShiftLeft => a << (b & 63),
            Op::ShiftRight { signed: true } => (signed_a >> (b & 63)) as u64,
            Op::ShiftRight { signed: false } => a >> (b & 63),
            Op::Equal => (a == b).into(),
            Op::NotEqual => (a != b).into(),
            Op::Less { signed } => if signed { signed_a < signed_b } else { a < b }.into(),
            Op::LessOrEqual { signed } => if signed { signed_a <= signed_b } else { a <= b }.into(),
        })
    }
}

pub(crate) fn extend(value: u64, bits: u8, signed: bool) -> u64 {
    let spare = 64 - u32::from(bits.clamp(1, 64));
    if signed { (((value << spare) as i64) >> spare) as u64 } else { (value << spare) >> spare }
}

impl From<u64> for Expr {
    fn from(value: u64) -> Expr {
        Expr::Const(value)
    }
}

impl From<Var> for Expr {
    fn from(var: Var) -> Expr {
        Expr::Var(var)
    }
}

impl From<Builtin> for Expr {
    fn from(builtin: Builtin) -> Expr {
        Expr::Builtin(builtin)
    }
}

impl From<Primitive> for Expr {
    fn from(primitive: Primitive) -> Expr {
        Expr::Intrinsic(Intrinsic(primitive))
    }
}

impl Var {
    pub fn get(self) -> Expr {
        Expr::Var(self)
    }

    pub fn set(self, value: impl Into<Expr>) -> Stmt {
        Stmt::Let(self, value.into())
    }
}

/// These constructors fold constants, and let a certain failure take over the whole expression.
impl Expr {
    pub fn fail(why: impl Into<Arc<str>>) -> Expr {
        Expr::Fail(why.into())
    }

    pub fn constant(&self) -> Option<u64> {
        if let Expr::Const(value) = self { Some(*value) } else { None }
    }

    pub fn binary(self, op: Op, right: impl Into<Expr>) -> Expr {
        match (op, self, right.into()) {
            (_, failure @ Expr::Fail(_), _) | (_, _, failure @ Expr::Fail(_)) => failure,
            (Op::Divide { .. } | Op::Remainder { .. }, _, Expr::Const(0)) => {
                Expr::fail("division by zero")
            }
            (_, Expr::Const(a), Expr::Const(b)) => Expr::Const(op.apply(a, b).unwrap_or(0)),
            (
                Op::Add | Op::Subtract | Op::Or | Op::ShiftLeft | Op::ShiftRight { .. },
                same,
                Expr::Const(0),
            )
            | (Op::Add | Op::Or, Expr::Const(0), same)
            | (Op::Multiply | Op::Divide { .. }, same, Expr::Const(1)) => same,
            (Op::Add, Expr::Binary(Op::Add, base, first), Expr::Const(second))
                if first.constant().is_some() =>
            {
                Expr::clone(&base).plus(Expr::clone(&first).plus(second))
            }
            (_, a, b) => Expr::Binary(op, a.into(), b.into()),
        }
    }

    pub fn plus(self, right: impl Into<Expr>) -> Expr {
        self.binary(Op::Add, right)
    }

    pub fn offset(self, bytes: i64) -> Expr {
        self.plus(bytes as u64)
    }

    pub fn minus(self, right: impl Into<Expr>) -> Expr {
        self.binary(Op::Subtract, right)
    }

    pub fn times(self, right: impl Into<Expr>) -> Expr {
        self.binary(Op::Multiply, right)
    }

    pub fn mask(self, right: impl Into<Expr>) -> Expr {
        self.binary(Op::And, right)
    }

    pub fn merge(self, right: impl Into<Expr>) -> Expr {
        self.binary(Op::Or, right)
    }

    pub fn shift_left(self, right: impl Into<Expr>) -> Expr {
        self.binary(Op::ShiftLeft, right)
    }

    pub fn shift_right(self, right: impl Into<Expr>) -> Expr {
        self.binary(Op::ShiftRight { signed: false }, right)
    }

    pub fn equals(self, right: impl Into<Expr>) -> Expr {
        self.binary(Op::Equal, right)
    }

    pub fn differs(self, right: impl Into<Expr>) -> Expr {
        self.binary(Op::NotEqual, right)
    }

    /// Unsigned.
    pub fn below(self, right: impl Into<Expr>) -> Expr {
        self.binary(Op::Less { signed: false }, right)
    }

    pub fn is_negative(self) -> Expr {
        self.binary(Op::Less { signed: true }, 0)
    }

    pub fn negated(self) -> Expr {
        Expr::Const(0).minus(self)
    }

    pub fn and(self, right: Expr) -> Expr {
        self.select(right, 0)
    }

    pub fn or(self, right: Expr) -> Expr {
        self.select(1, right)
    }

    /// Unsigned. Either operand may be evaluated twice.
    pub fn at_most(self, limit: impl Into<Expr>) -> Expr {
        let limit = limit.into();
        self.clone().below(limit.clone()).select(self, limit)
    }

    pub fn load(self, size: u8) -> Expr {
        if let Expr::Fail(_) = self { self } else { Expr::Load { address: self.into(), size } }
    }

    pub fn extend(self, bits: u8, signed: bool) -> Expr {
        match self {
            Expr::Fail(_) => self,
            _ if bits >= 64 => self,
            Expr::Const(value) => Expr::Const(extend(value, bits, signed)),
            Expr::Load { size, .. } if size * 8 < bits || (size * 8 == bits && !signed) => self,
            Expr::Extend { bits: inner, signed: was, .. }
                if (inner < bits && !was) || (inner <= bits && was == signed) =>
            {
                self
            }
            _ => Expr::Extend { value: self.into(), bits, signed },
        }
    }

    pub fn select(self, then: impl Into<Expr>, otherwise: impl Into<Expr>) -> Expr {
        match self {
            Expr::Fail(_) => self,
            Expr::Const(0) => otherwise.into(),
            Expr::Const(_) => then.into(),
            _ => Expr::Select {
                condition: self.into(),
                then: then.into().into(),
                otherwise: otherwise.into().into(),
            },
        }
    }

    pub fn block(statements: Vec<Stmt>, value: impl Into<Expr>) -> Expr {
        Expr::Block(statements.into(), value.into().into())
    }

    /// Evaluates `self` once, and lets `body` use the result any number of times.
    pub fn shared(self, vars: &mut Vars, body: impl FnOnce(Expr, &mut Vars) -> Expr) -> Expr {
        if matches!(self, Expr::Const(_) | Expr::Var(_) | Expr::Word(_) | Expr::Fail(_)) {
            return body(self, vars);
        }
        let var = vars.fresh();
        Expr::block(vec![var.set(self)], body(var.get(), vars))
    }

    /// The position of the highest set bit, counted from 1; 0 for 0.
    pub fn bit_length(self, vars: &mut Vars) -> Expr {
        if let Expr::Const(value) = self {
            return Expr::Const((64 - value.leading_zeros()).into());
        }
        let (rest, length) = (vars.fresh(), vars.fresh());
        let mut steps = vec![rest.set(self), length.set(0)];
        for bits in [32, 16, 8, 4, 2, 1] {
            let upper = rest.get().shift_right(bits);
            steps.push(Stmt::when(
                upper.clone(),
                vec![rest.set(upper), length.set(length.get().plus(bits))],
            ));
        }
        Expr::block(steps, length.get().plus(rest))
    }

    /// Visits what runs where this expression does, which leaves out what ran at the call's entry.
    pub fn visit(&self, visitor: &mut dyn FnMut(Node)) {
        visitor(Node::Expr(self));
        match self {
            Expr::Load { address: a, .. }
            | Expr::Buffered { offset: a, .. }
            | Expr::Extend { value: a, .. }
            | Expr::Intrinsic(Intrinsic(
                Primitive::ProbeRead { address: a, .. }
                | Primitive::UnwindWord(a)
                | Primitive::CopiedBias(a),
            )) => a.visit(visitor),
            Expr::Binary(_, a, b)
            | Expr::Float(_, a, b)
            | Expr::Intrinsic(Intrinsic(Primitive::SetKeyWord { index: a, value: b, .. })) => {
                [a, b].into_iter().for_each(|operand| operand.visit(visitor));
            }
            Expr::Select { condition, then, otherwise } => {
                [condition, then, otherwise].into_iter().for_each(|e| e.visit(visitor))
            }
            Expr::Block(statements, value) => {
                statements.iter().for_each(|statement| statement.visit(visitor));
                value.visit(visitor);
            }
            _ => {}
        }
    }

    pub fn any(&self, test: &dyn Fn(&Expr) -> bool) -> bool {
        let mut found = false;
        self.visit(&mut |node| found |= matches!(node, Node::Expr(expr) if test(expr)));
        found
    }
}
