//! Expressions, by precedence climbing: C's, with what Go and Rust add to them.

use nom::Parser;
use nom::bytes::complete::take_while;
use nom::character::complete::char;
use nom::multi::separated_list1;

use super::literal::{number, quoted};
use super::{
    Line, Parsed, after, after_keyword, consumed, expected, fail, identifier, is_name_char, path,
    require, starts_clause,
};
use crate::{
    BinaryOp, Derivation, Dialect, Expr, ExprKind, IntegerLiteral, Phrase, SLICING, TYPE_ASSERTION,
    TypeName, TypeOrExpr, UnaryOp, Word,
};

// Later passes recurse over the tree, so its size is bounded here.
const MAX_NESTING: usize = 64;
const MAX_NODES: usize = 1000;

/// `None` is `@`. A symbol comes before any that is a prefix of it.
const OPERATORS: [(&str, Option<BinaryOp>); 19] = [
    ("||", Some(BinaryOp::Or)),
    ("&&", Some(BinaryOp::And)),
    ("|", Some(BinaryOp::BitOr)),
    ("^", Some(BinaryOp::BitXor)),
    ("&", Some(BinaryOp::BitAnd)),
    ("==", Some(BinaryOp::Equal)),
    ("!=", Some(BinaryOp::NotEqual)),
    ("<<", Some(BinaryOp::ShiftLeft)),
    (">>", Some(BinaryOp::ShiftRight)),
    ("<=", Some(BinaryOp::LessOrEqual)),
    (">=", Some(BinaryOp::GreaterOrEqual)),
    ("<", Some(BinaryOp::Less)),
    (">", Some(BinaryOp::Greater)),
    ("@", None),
    ("+", Some(BinaryOp::Add)),
    ("-", Some(BinaryOp::Subtract)),
    ("*", Some(BinaryOp::Multiply)),
    ("/", Some(BinaryOp::Divide)),
    ("%", Some(BinaryOp::Remainder)),
];

const REPEAT_PRECEDENCE: u8 = 9;

const PREFIXES: [(&str, UnaryOp); 7] = [
    ("^", UnaryOp::Complement),
    ("+", UnaryOp::Plus),
    ("-", UnaryOp::Negate),
    ("!", UnaryOp::Not),
    ("~", UnaryOp::Complement),
    ("*", UnaryOp::Dereference),
    ("&", UnaryOp::AddressOf),
];

/// `v.size()` is another way to write `len(v)`.
const LENGTH_METHODS: [&str; 3] = ["size", "length", "len"];
/// `v.is_some()` is the way to write `is_some(v)`.
const TEST_METHODS: [&str; 5] = ["is_some", "is_none", "is_ok", "is_err", "is_empty"];

const ASSIGNMENTS: [&str; 13] =
    ["=", "+=", "-=", "*=", "/=", "%=", "&=", "|=", "^=", "<<=", ">>=", "++", "--"];

pub(crate) const NO_ASSIGNMENT: &str = "nsdb never changes the process, so it cannot assign; `==` compares, and `watch` shows who writes";

fn refuse_assignment(input: &str) -> Parsed<'_, ()> {
    let next = input.trim_start();
    match ASSIGNMENTS.iter().find(|symbol| next.starts_with(**symbol)) {
        Some(symbol) if !next.starts_with("==") => fail(&next[..symbol.len()], NO_ASSIGNMENT),
        _ => Ok((input, ())),
    }
}

/// Whether Rust's `as T` comes next, rather than a variable called `as`.
fn starts_conversion(input: &str) -> bool {
    after_keyword(input, "as").is_some_and(|rest| {
        let rest = rest.trim_start();
        rest.starts_with("*const ")
            || rest.starts_with("*mut ")
            || (identifier(rest).is_ok() && !starts_clause(rest))
    })
}

impl<'a> Line<'a> {
    pub(crate) fn phrase(&self, input: &'a str) -> Parsed<'a, Phrase> {
        let (rest, expr) = self.expression(input)?;
        Ok((rest, Phrase { expr, text: consumed(input, rest).to_string() }))
    }

    pub(crate) fn phrases(&self, input: &'a str) -> Parsed<'a, Vec<Phrase>> {
        let comma = (take_while(char::is_whitespace), char(','));
        separated_list1(comma, |input| self.phrase(input)).parse(input)
    }

    pub(crate) fn type_or_expression(&self, input: &'a str) -> Parsed<'a, TypeOrExpr> {
        if let Ok((rest, (name, true))) = self.type_name(input)
            && (rest.trim().is_empty() || after(rest, ")").is_some())
        {
            return Ok((rest, TypeOrExpr::Type(name)));
        }
        let (rest, expr) = self.expression(input)?;
        Ok((rest, TypeOrExpr::Expr(expr)))
    }

    fn node(&self, input: &'a str, rest: &'a str, kind: ExprKind) -> Parsed<'a, Expr> {
        let text = consumed(input, rest);
        self.nodes.set(self.nodes.get() + 1);
        if self.nodes.get() > MAX_NODES {
            return fail(text, format!("a command may hold {MAX_NODES} operators and operands"));
        }
        Ok((rest, Expr { kind, span: self.span(text) }))
    }

    fn nested(
        &self,
        input: &'a str,
        parser: fn(&Self, &'a str) -> Parsed<'a, Expr>,
    ) -> Parsed<'a, Expr> {
        if self.nesting.get() == MAX_NESTING {
            return fail(input, format!("an expression may nest {MAX_NESTING} levels deep"));
        }
        self.nesting.set(self.nesting.get() + 1);
        let result = parser(self, input);
        self.nesting.set(self.nesting.get() - 1);
        result
    }

    fn expression(&self, input: &'a str) -> Parsed<'a, Expr> {
        let (rest, condition) = self.binary(input, 0)?;
        let Some(rest) = after(rest, "?") else { return Ok((rest, condition)) };
        let (rest, then) = self.nested(rest, Self::expression)?;
        let (rest, ()) = require(rest, ":")?;
        let (rest, otherwise) = self.nested(rest, Self::expression)?;
        self.node(
            input,
            rest,
            ExprKind::Conditional(condition.into(), then.into(), otherwise.into()),
        )
    }

    fn binary(&self, input: &'a str, above: u8) -> Parsed<'a, Expr> {
        let (mut rest, mut left) = self.converted(input)?;
        loop {
            refuse_assignment(rest)?;
            let next = OPERATORS.iter().find_map(|(symbol, op)| {
                let level = op.map_or(REPEAT_PRECEDENCE, |op| Dialect::C.precedence(op));
                Some((after(rest, symbol)?, level, *op))
            });
            let Some((tail, level, op)) = next.filter(|(_, level, _)| *level > above) else {
                return Ok((rest, left));
            };
            let (tail, right) = self.binary(tail, level)?;
            let kind = match op {
                Some(op) => ExprKind::Binary(op, left.into(), right.into()),
                None => ExprKind::Repeat(left.into(), right.into()),
            };
            (rest, left) = self.node(input, tail, kind)?;
        }
    }

    /// Rust's `x as T`.
    fn converted(&self, input: &'a str) -> Parsed<'a, Expr> {
        let (mut rest, mut expr) = self.unary(input)?;
        while let Some(start) = after_keyword(rest, "as") {
            let pointer = |text| {
                let kind = after(text, "*")?;
                after_keyword(kind, "const").or(after_keyword(kind, "mut"))
            };
            let (mut tail, mut derivations) = (start, Vec::new());
            while let Some(next) = pointer(tail).filter(|_| derivations.len() < MAX_NESTING) {
                derivations.push(Derivation::Pointer);
                tail = next;
            }
            let Ok((tail, name)) = path(tail) else { return expected(tail, "a type") };
            let span = self.span(consumed(start, tail));
            let name = TypeName { tag: None, name: name.into(), derivations, span };
            (rest, expr) = self.node(input, tail, ExprKind::Cast(name, expr.into()))?;
        }
        Ok((rest, expr))
    }

    /// Go's `(*pkg.T)(x)`, up to its operand. No expression is followed by a parenthesis.
    fn go_conversion(&self, input: &'a str) -> Option<(&'a str, TypeName)> {
        let (inside, rest) = after(input, "(")?.split_once(')')?;
        let name = inside.trim().trim_start_matches('*');
        let is_path =
            name.contains('.') && name.chars().all(|c| is_name_char(c) || "./-".contains(c));
        let stars = (inside.trim().len() - name.len()).min(MAX_NESTING);
        (is_path && after(rest, "(").is_some()).then(|| {
            let derivations = vec![Derivation::Pointer; stars];
            (rest, TypeName { tag: None, name: name.into(), derivations, span: self.span(name) })
        })
    }

    /// Go's `.(T)`, after its parenthesis. The type is kept as it is written.
    fn assertion(&self, input: &'a str, operand: Expr) -> Parsed<'a, ExprKind> {
        let Some((name, rest)) = input.split_once(')').filter(|(name, _)| !name.trim().is_empty())
        else {
            return expected(input, "a type, and then `)`");
        };
        let span = self.span(name.trim());
        let name = Expr { kind: ExprKind::Text(name.trim().into()), span };
        Ok((rest, ExprKind::Call(Word { text: TYPE_ASSERTION.into(), span }, vec![operand, name])))
    }

    /// What follows `[`: an index, Go's `low:high` or Rust's `low..high`.
    fn subscript(&self, input: &'a str, operand: Expr) -> Parsed<'a, ExprKind> {
        let range = |text: &'a str| {
            after(text, "..").or(after(text, ":").filter(|rest| !rest.starts_with(':')))
        };
        let (rest, low) = match range(input) {
            Some(_) => {
                let zero = IntegerLiteral { value: 0, decimal: true, unsigned: false, long: false };
                (input, Expr { kind: ExprKind::Integer(zero), span: self.span(&input[..0]) })
            }
            None => self.nested(input, Self::expression)?,
        };
        let Some(mut rest) = range(rest) else {
            return Ok((require(rest, "]")?.0, ExprKind::Index(operand.into(), low.into())));
        };
        let mut arguments = vec![operand, low];
        if after(rest, "]").is_none() {
            let (tail, high) = self.nested(rest, Self::expression)?;
            arguments.push(high);
            rest = tail;
        }
        let name = Word { text: SLICING.into(), span: self.span(consumed(input, rest)) };
        Ok((require(rest, "]")?.0, ExprKind::Call(name, arguments)))
    }

    fn unary(&self, input: &'a str) -> Parsed<'a, Expr> {
        if after(input, "++").or(after(input, "--")).is_some() {
            refuse_assignment(input)?;
        }
        if let Some((rest, op)) = PREFIXES.iter().find_map(|(s, op)| Some((after(input, s)?, *op)))
        {
            let (rest, operand) = self.nested(rest, Self::unary)?;
            return self.node(input, rest, ExprKind::Unary(op, operand.into()));
        }
        if let Ok((rest, "sizeof")) = identifier(input) {
            if let Some((rest, name, true)) = self.parenthesized_type(rest) {
                return self.node(input, rest, ExprKind::SizeOf(TypeOrExpr::Type(name).into()));
            }
            let operand = if after(rest, "(").is_some() { Self::postfix } else { Self::unary };
            let (rest, operand) = self.nested(rest, operand)?;
            return self.node(input, rest, ExprKind::SizeOf(TypeOrExpr::Expr(operand).into()));
        }
        if let Some((rest, name, certain)) = self.parenthesized_type(input)
            && (certain || self.continues_as_cast(&name, rest))
        {
            let (rest, operand) = self.nested(rest, Self::unary)?;
            return self.node(input, rest, ExprKind::Cast(name, operand.into()));
        }
        self.postfix(input)
    }

    fn parenthesized_type(&self, input: &'a str) -> Option<(&'a str, TypeName, bool)> {
        let (rest, (name, certain)) = self.type_name(after(input, "(")?).ok()?;
        Some((after(rest, ")")?, name, certain))
    }

    /// Whether `(name)` followed by `rest` is a cast rather than a variable in parentheses.
    fn continues_as_cast(&self, name: &TypeName, rest: &str) -> bool {
        let next = rest.trim_start();
        if !name.derivations.is_empty() || next.starts_with("->") || next.starts_with("!=") {
            false
        } else if next.starts_with(['+', '-', '*', '&']) {
            (self.is_type)(&name.name)
        } else {
            next.starts_with(|c| is_name_char(c) || "$(~!'\"".contains(c))
                && !starts_clause(next)
                && !starts_conversion(next)
        }
    }

    fn postfix(&self, input: &'a str) -> Parsed<'a, Expr> {
        let (mut rest, mut expr) = self.primary(input)?;
        loop {
            let (tail, kind) = if after(rest, "..").is_some() {
                return Ok((rest, expr));
            } else if let Some(tail) = after(rest, ".(") {
                self.assertion(tail, expr)?
            } else if let Some(tail) = after(rest, "->").or(after(rest, ".")) {
                let (tail, name) = take_while(is_name_char).parse(tail.trim_start())?;
                if name.is_empty() {
                    return expected(tail, "a member name");
                }
                match after(tail, "(").map(|arguments| after(arguments, ")")) {
                    None => (tail, ExprKind::Member(expr.into(), self.word(name))),
                    Some(Some(tail)) if LENGTH_METHODS.contains(&name) => {
                        let len = Word { text: "len".into(), span: self.span(name) };
                        (tail, ExprKind::Call(len, vec![expr]))
                    }
                    Some(Some(tail)) if TEST_METHODS.contains(&name) => {
                        (tail, ExprKind::Call(self.word(name), vec![expr]))
                    }
                    Some(_) => {
                        return fail(
                            name,
                            "nsdb runs none of the target's code, so it cannot call a method; read the members instead",
                        );
                    }
                }
            } else if let Some(tail) = after(rest, "[") {
                self.subscript(tail, expr)?
            } else {
                return Ok((rest, expr));
            };
            (rest, expr) = self.node(input, tail, kind)?;
        }
    }

    fn primary(&self, input: &'a str) -> Parsed<'a, Expr> {
        let input = input.trim_start();
        let (rest, kind) = match input.chars().next() {
            Some('(') if let Some((rest, name)) = self.go_conversion(input) => {
                let (rest, operand) = self.nested(rest, Self::primary)?;
                (rest, ExprKind::Cast(name, operand.into()))
            }
            Some('(') => {
                let (rest, inner) = self.nested(&input[1..], Self::expression)?;
                (require(rest, ")")?.0, inner.kind)
            }
            Some('"') => quoted(input, '"').map(|(rest, bytes)| (rest, ExprKind::Text(bytes)))?,
            Some('\'') => self.character_or_quoted_name(input)?,
            Some('$') => {
                let (rest, name) = take_while(is_name_char).parse(&input[1..])?;
                (rest, ExprKind::Dollar(name.to_string()))
            }
            Some('0'..='9') => number(input)?,
            Some('.') if input[1..].starts_with(|c: char| c.is_ascii_digit()) => number(input)?,
            _ => match path(input) {
                Ok((rest, name)) => match after(rest, "(") {
                    Some(arguments) => self.call(name, arguments)?,
                    None => (rest, ExprKind::Name(name.to_string())),
                },
                Err(_) => return expected(input, "an expression"),
            },
        };
        self.node(input, rest, kind)
    }

    /// `'a'` is a character; `'main.counter'` and `'file.c'::counter` are names.
    fn character_or_quoted_name(&self, input: &'a str) -> Parsed<'a, ExprKind> {
        let (rest, bytes) = quoted(input, '\'')?;
        let name = String::from_utf8_lossy(&bytes);
        match (bytes.as_slice(), rest.strip_prefix("::").map(path)) {
            ([], _) => fail(consumed(input, rest), "the quotes are empty"),
            (_, Some(Ok((rest, member)))) => {
                Ok((rest, ExprKind::Name(format!("{name}::{member}"))))
            }
            ([byte], _) => Ok((rest, ExprKind::Char(*byte))),
            _ => Ok((rest, ExprKind::Name(name.into_owned()))),
        }
    }

    fn call(&self, name: &'a str, mut rest: &'a str) -> Parsed<'a, ExprKind> {
        let mut arguments = Vec::new();
        while after(rest, ")").is_none() {
            if !arguments.is_empty() {
                rest = after(rest, ",").map_or_else(|| require(rest, ")").map(|r| r.0), Ok)?;
            }
            let (tail, argument) = self.nested(rest, Self::expression)?;
            arguments.push(argument);
            rest = tail;
        }
        Ok((require(rest, ")")?.0, ExprKind::Call(self.word(name), arguments)))
    }
}
