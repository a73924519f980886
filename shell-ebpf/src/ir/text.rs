//! Operations on strings, built from reads and integer comparisons.

use super::{Expr, Stmt, Var, Vars};

/// How far `contains`, `len` and the comparison of two strings look.
const SEARCH_LIMIT: u32 = 4096;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Text {
    /// Ends at a zero byte, or after `capacity` bytes.
    Terminated {
        address: Expr,
        capacity: Option<Expr>,
    },
    Counted {
        address: Expr,
        length: Expr,
    },
    /// The running thread's name.
    ThreadName,
}

fn too_long() -> Expr {
    Expr::fail(format!("the string is longer than {} bytes", SEARCH_LIMIT - 1))
}

fn buffered(offset: Expr, size: usize) -> Expr {
    Expr::Buffered { offset: offset.into(), size: size as u8 }
}

/// Whether the bytes at `start` are `pattern`.
fn holds(start: Expr, pattern: &[u8]) -> Expr {
    let mut checks = Vec::new();
    let mut done = 0;
    while done < pattern.len() {
        let size = 1 << (pattern.len() - done).min(8).ilog2();
        let bits = pattern[done..done + size]
            .iter()
            .rev()
            .fold(0, |bits, byte| (bits << 8) | u64::from(*byte));
        checks.push(buffered(start.clone().plus(done as u64), size).equals(bits));
        done += size;
    }
    checks.into_iter().rev().reduce(|rest, first| first.and(rest)).unwrap_or(Expr::Const(1))
}

impl Text {
    pub fn operands(&self) -> Vec<&Expr> {
        match self {
            Text::Terminated { address, capacity } => {
                [address].into_iter().chain(capacity).collect()
            }
            Text::Counted { address, length } => vec![address, length],
            Text::ThreadName => Vec::new(),
        }
    }

    /// The statement that reads the text, with its `start` and `length`.
    pub fn read(&self, limit: u32, vars: &mut Vars) -> (Stmt, Var, Var) {
        let (start, length) = (vars.fresh(), vars.fresh());
        (Stmt::ReadText { text: self.clone(), limit, start, length }, start, length)
    }

    /// Reads the text, and gives its start in the upper half and its length in the lower.
    pub fn place_in_record(&self, limit: u32, vars: &mut Vars) -> Expr {
        let (read, start, length) = self.read(limit, vars);
        self.after(vec![read], start.get().shift_left(32).merge(length))
    }

    fn after(&self, statements: Vec<Stmt>, value: Expr) -> Expr {
        let failure = self.operands().into_iter().find(|operand| matches!(operand, Expr::Fail(_)));
        failure.cloned().unwrap_or_else(|| Expr::block(statements, value))
    }

    fn begins(&self, pattern: &[u8], extra: u32, vars: &mut Vars) -> Expr {
        let (read, start, length) = self.read(pattern.len() as u32 + extra, vars);
        self.after(
            vec![read],
            length.get().equals(pattern.len() as u64).and(holds(start.get(), pattern)),
        )
    }

    pub fn is(&self, pattern: &[u8], vars: &mut Vars) -> Expr {
        self.begins(pattern, 1, vars)
    }

    pub fn starts_with(&self, pattern: &[u8], vars: &mut Vars) -> Expr {
        self.begins(pattern, 0, vars)
    }

    pub fn contains(&self, pattern: &[u8], vars: &mut Vars) -> Expr {
        let (read, start, length) = self.read(SEARCH_LIMIT, vars);
        let (found, index, size) = (vars.fresh(), vars.fresh(), pattern.len() as u64);
        let search = Stmt::Loop {
            times: length.get().below(size).select(0, length.get().minus(size).plus(1)),
            limit: SEARCH_LIMIT + 1,
            index,
            body: vec![Stmt::when(
                holds(start.get().plus(index), pattern),
                vec![found.set(1), Stmt::Break],
            )],
        };
        let absent = length.get().equals(u64::from(SEARCH_LIMIT)).select(too_long(), 0);
        self.after(vec![read, found.set(0), search], found.get().or(absent))
    }

    pub fn length(&self, vars: &mut Vars) -> Expr {
        if let Text::Counted { length, .. } = self {
            return length.clone();
        }
        let (read, _, length) = self.read(SEARCH_LIMIT, vars);
        self.after(
            vec![read],
            length.get().equals(u64::from(SEARCH_LIMIT)).select(too_long(), length),
        )
    }

    pub fn equals(&self, other: &Text, vars: &mut Vars) -> Expr {
        let (read, start, length) = self.read(SEARCH_LIMIT, vars);
        let (read_other, other_start, other_length) = other.read(SEARCH_LIMIT, vars);
        let (same, index) = (vars.fresh(), vars.fresh());
        let differs = buffered(start.get().plus(index), 1)
            .differs(buffered(other_start.get().plus(index), 1));
        let compare = Stmt::Loop {
            times: same.get().select(length, 0),
            limit: SEARCH_LIMIT,
            index,
            body: vec![Stmt::when(differs, vec![same.set(0), Stmt::Break])],
        };
        let verdict =
            same.get().and(length.get().equals(u64::from(SEARCH_LIMIT)).select(too_long(), 1));
        self.after(
            vec![read, read_other, same.set(length.get().equals(other_length)), compare],
            verdict,
        )
    }
}
