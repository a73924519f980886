//! Random statements and expressions. They bypass the constructors that fold constants, and favour
//! what the verifier can decide: constants, masks and failures, as conditions and as loop counts.

use nsdb_ebpf::plan::*;

use super::{Generator, SAVED_VALUES};

const BUILTINS: [Builtin; 16] = {
    use Builtin::*;
    [
        Bias,
        Pid,
        Tid,
        Uid,
        Gid,
        Cpu,
        Cgroup,
        Latency,
        ThreadPointer,
        Old,
        New,
        MainStackTop,
        Context,
        Task,
        UserRegisters,
        IsTarget,
    ]
};

impl Generator {
    pub fn constant(&mut self) -> u64 {
        match self.below(8) {
            0..3 => 0,
            3..5 => self.below(70).into(),
            5 => self.next(),
            _ => self.pick(&[1, 0x7fff_ffff, 1 << 31, 0xffff_ffff, 1 << 32, 1 << 63, u64::MAX]),
        }
    }

    fn limit(&mut self) -> u32 {
        self.pick(&[0, 1, 2, 7, 64, 300, 4097])
    }

    fn bind(&mut self) -> Var {
        let var = self.vars.fresh();
        self.bound.push(var);
        var
    }

    /// Forgets the variables that `generate` binds, since its code may not run.
    fn scoped<T>(&mut self, generate: impl FnOnce(&mut Self) -> T) -> T {
        let outer = self.bound.len();
        let result = generate(self);
        self.bound.truncate(outer);
        result
    }

    fn statements(&mut self, depth: u32) -> Vec<Stmt> {
        (0..self.pick(&[0, 1, 1, 2, 2, 3])).map(|_| self.statement(depth)).collect()
    }

    pub fn block(&mut self, depth: u32) -> Vec<Stmt> {
        self.scoped(|this| this.statements(depth))
    }

    fn statement(&mut self, depth: u32) -> Stmt {
        let inner = depth.saturating_sub(1);
        match self.below(if depth == 0 { 7 } else { 16 }) {
            0 if self.loops > 0 => Stmt::Break,
            0..3 => {
                let value = self.expr(depth);
                Stmt::Let(self.bind(), value)
            }
            3 | 4 => Stmt::Capture {
                address: self.expr(inner),
                length: self.decidable(inner),
                limit: self.limit(),
            },
            5 => Stmt::ReadText {
                text: self.text(inner),
                limit: self.limit(),
                start: self.bind(),
                length: self.bind(),
            },
            6 => Stmt::CaptureKernelStack,
            7..10 => Stmt::If(self.decidable(inner), self.block(inner), self.block(inner)),
            10 => Stmt::Try(self.block(inner)),
            _ => self.scoped(|this| {
                let (times, limit, index) = (this.decidable(inner), this.limit(), this.bind());
                this.loops += 1;
                let body = this.block(inner);
                this.loops -= 1;
                Stmt::Loop { times, limit, index, body }
            }),
        }
    }

    pub fn text(&mut self, depth: u32) -> Text {
        match self.below(5) {
            0 => Text::ThreadName,
            1 | 2 => Text::Counted { address: self.expr(depth), length: self.decidable(depth) },
            _ => Text::Terminated {
                address: self.expr(depth),
                capacity: self.one_in(2).then(|| self.decidable(depth)),
            },
        }
    }

    fn comparison(&mut self) -> Op {
        let signed = self.one_in(2);
        self.pick(&[Op::Equal, Op::NotEqual, Op::Less { signed }, Op::LessOrEqual { signed }])
    }

    fn arithmetic(&mut self) -> Op {
        let signed = self.one_in(2);
        self.pick(&[
            Op::Add,
            Op::Subtract,
            Op::Multiply,
            Op::Divide { signed },
            Op::Remainder { signed },
            Op::And,
            Op::Or,
            Op::Xor,
            Op::ShiftLeft,
            Op::ShiftRight { signed },
        ])
    }

    /// An expression whose value, or whose range, the verifier is likely to know.
    fn decidable(&mut self, depth: u32) -> Expr {
        let with_constant = |this: &mut Self, op, left: Expr| {
            Expr::Binary(op, left.into(), Expr::Const(this.constant()).into())
        };
        let value = match self.below(5) {
            0 => return Expr::Const(self.constant()),
            1 | 2 => return self.expr(depth),
            _ => self.expr(depth),
        };
        let narrow = self.pick(&[Op::And, Op::Or, Op::Multiply, Op::ShiftRight { signed: false }]);
        let (narrowed, comparison) = (with_constant(self, narrow, value), self.comparison());
        if self.one_in(2) { narrowed } else { with_constant(self, comparison, narrowed) }
    }

    fn leaf(&mut self) -> Expr {
        match self.below(24) {
            0 => Expr::fail("no value"),
            1 => Expr::EntryWord(self.word()),
            2 => Expr::ModuleBias(self.pick(&[0, 3, 511, 512])),
            3..6 => self.pick(&BUILTINS).into(),
            6..9 if self.at_return => Expr::AtEntry {
                slot: self.below(SAVED_VALUES),
                value: Expr::Word(self.word()).into(),
            },
            9..14 if !self.bound.is_empty() => self.pick(&self.bound.clone()).into(),
            14..18 => Expr::Const(self.constant()),
            _ => Expr::Word(self.word()),
        }
    }

    pub fn expr(&mut self, depth: u32) -> Expr {
        let Some(inner) = depth.checked_sub(1) else { return self.leaf() };
        let size = self.pick(&[1, 2, 4, 8]);
        match self.below(20) {
            0 | 1 => Expr::Load { address: self.expr(inner).into(), size },
            2 => Expr::Buffered { offset: self.decidable(inner).into(), size },
            3..7 => {
                Expr::Binary(self.arithmetic(), self.expr(inner).into(), self.expr(inner).into())
            }
            7 | 8 => {
                Expr::Binary(self.comparison(), self.expr(inner).into(), self.expr(inner).into())
            }
            9 => Expr::Extend {
                value: self.expr(inner).into(),
                bits: self.pick(&[1, 8, 13, 32, 63, 64]),
                signed: self.one_in(2),
            },
            10 | 11 => Expr::Select {
                condition: self.decidable(inner).into(),
                then: self.expr(inner).into(),
                otherwise: self.expr(inner).into(),
            },
            12 => self.scoped(|this| {
                // A `Break` cannot leave an expression.
                let loops = std::mem::take(&mut this.loops);
                let statements = this.statements(inner);
                this.loops = loops;
                Expr::block(statements, this.expr(inner))
            }),
            13 => {
                use FloatOp::*;
                let op = self.pick(&[Add, Subtract, Multiply, Divide, Narrow]);
                Expr::Float(op, self.expr(inner).into(), self.expr(inner).into())
            }
            14 => self.built_up(),
            _ => self.leaf(),
        }
    }

    /// One of the operations on texts and floats that the language builds from the others.
    fn built_up(&mut self) -> Expr {
        let (text, other, value, right) = (self.text(0), self.text(0), self.leaf(), self.leaf());
        let pattern = self.pick(&["", "a", "eleven long"]).as_bytes();
        let (choice, comparison, signed) = (self.below(9), self.comparison(), self.one_in(2));
        let vars = &mut self.vars;
        match choice {
            0 => text.is(pattern, vars),
            1 => text.starts_with(pattern, vars),
            2 => text.contains(pattern, vars),
            3 => text.equals(&other, vars),
            4 => text.length(vars),
            5 => value.compare_floats(comparison, right, vars),
            6 => value.widen_float(vars),
            7 => value.integer_to_float(signed, vars),
            _ => value.float_to_integer(vars),
        }
    }
}
