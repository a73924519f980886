//! Random syntax trees, printed with no more parentheses than C needs, parse back to themselves.

use nsdb_commands::*;
use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::TestRunner;

/// From the loosest binding to the tightest.
const LEVELS: [&[(&str, BinaryOp)]; 10] = {
    use BinaryOp::*;
    [
        &[("||", Or)],
        &[("&&", And)],
        &[("|", BitOr)],
        &[("^", BitXor)],
        &[("&", BitAnd)],
        &[("==", Equal), ("!=", NotEqual)],
        &[("<", Less), ("<=", LessOrEqual), (">", Greater), (">=", GreaterOrEqual)],
        &[("<<", ShiftLeft), (">>", ShiftRight)],
        &[("+", Add), ("-", Subtract)],
        &[("*", Multiply), ("/", Divide), ("%", Remainder)],
    ]
};
const PREFIXES: [(&str, UnaryOp); 6] = {
    use UnaryOp::*;
    [
        ("+", Plus),
        ("-", Negate),
        ("!", Not),
        ("~", Complement),
        ("*", Dereference),
        ("&", AddressOf),
    ]
};
const CONDITIONAL: usize = 0;
const PREFIX: usize = LEVELS.len() + 1;
const POSTFIX: usize = PREFIX + 1;

/// A tree, its text, and how tightly that text binds.
#[derive(Clone, Debug)]
struct Printed {
    tree: Expr,
    text: String,
    binding: usize,
}

impl Printed {
    fn new(kind: ExprKind, text: String, binding: usize) -> Printed {
        Printed { tree: Expr { kind, span: Span::default() }, text, binding }
    }

    fn within(&self, binding: usize) -> String {
        if self.binding < binding { format!("({})", self.text) } else { self.text.clone() }
    }

    fn boxed(&self) -> Box<Expr> {
        self.tree.clone().into()
    }
}

fn word(text: &str) -> Word {
    Word { text: text.into(), span: Span::default() }
}

fn leaf() -> impl Strategy<Value = Printed> {
    let integer = |(value, decimal, unsigned, long): (u64, bool, bool, bool)| {
        let digits = if decimal { format!("{value}") } else { format!("{value:#x}") };
        let text = digits + &"u".repeat(unsigned.into()) + &"L".repeat(long.into());
        (ExprKind::Integer(IntegerLiteral { value, decimal, unsigned, long }), text)
    };
    prop_oneof![
        (1..=u64::MAX, any::<bool>(), any::<bool>(), any::<bool>()).prop_map(integer),
        (0.0..1e30)
            .prop_map(|value| (ExprKind::Float { value, single: false }, format!("{value:e}"))),
        (0..1u64 << 40).prop_map(|n| (ExprKind::Duration(n * 1000), format!("{n}us"))),
        any::<u8>().prop_map(|byte| (ExprKind::Char(byte), format!("'\\{byte:o}'"))),
        "[ -~é]{0,8}".prop_map(|text| (ExprKind::Text(text.clone().into()), format!("{text:?}"))),
        "x[a-z_0-9]{0,4}(::[a-z]{1,4})?".prop_map(|name| (ExprKind::Name(name.clone()), name)),
        "[a-z]{1,6}".prop_map(|name| (ExprKind::Dollar(name.clone()), format!("${name}"))),
    ]
    .prop_map(|(kind, text)| Printed::new(kind, text, POSTFIX))
}

fn expression() -> impl Strategy<Value = Printed> {
    leaf().prop_recursive(5, 40, 3, |inner| {
        let pair = || (inner.clone(), inner.clone());
        let binary = |(level, index, (a, b)): (usize, usize, (Printed, Printed))| {
            let (sign, op) = LEVELS[level][index % LEVELS[level].len()];
            let text = format!("{} {sign} {}", a.within(level + 1), b.within(level + 2));
            Printed::new(ExprKind::Binary(op, a.boxed(), b.boxed()), text, level + 1)
        };
        let unary = |((sign, op), a): ((&str, UnaryOp), Printed)| {
            let text = format!("{sign} {}", a.within(PREFIX));
            Printed::new(ExprKind::Unary(op, a.boxed()), text, PREFIX)
        };
        let cast = |(name, stars, a): (&str, usize, Printed)| {
            let text = format!("({name}{}){}", "*".repeat(stars), a.within(PREFIX));
            let derivations = vec![Derivation::Pointer; stars];
            let ty = TypeName { tag: None, name: name.into(), derivations, span: Span::default() };
            Printed::new(ExprKind::Cast(ty, a.boxed()), text, PREFIX)
        };
        let conditional = |(test, (a, b)): (Printed, (Printed, Printed))| {
            let text = format!("{} ? {} : {}", test.within(CONDITIONAL + 1), a.text, b.text);
            let kind = ExprKind::Conditional(test.boxed(), a.boxed(), b.boxed());
            Printed::new(kind, text, CONDITIONAL)
        };
        let index = |(a, b): (Printed, Printed)| {
            let text = format!("{}[{}]", a.within(POSTFIX), b.text);
            Printed::new(ExprKind::Index(a.boxed(), b.boxed()), text, POSTFIX)
        };
        let member = |(a, name): (Printed, &str)| {
            let text = format!("{}->{name}", a.within(POSTFIX));
            Printed::new(ExprKind::Member(a.boxed(), word(name)), text, POSTFIX)
        };
        let call = |(a, b): (Printed, Printed)| {
            let text = format!("str({}, {})", a.text, b.text);
            Printed::new(ExprKind::Call(word("str"), vec![a.tree, b.tree]), text, POSTFIX)
        };
        prop_oneof![
            5 => (0..LEVELS.len(), 0..12usize, pair()).prop_map(binary),
            2 => (select(&PREFIXES[..]), inner.clone()).prop_map(unary),
            1 => (select(vec!["unsigned long", "size_t"]), 0..3usize, inner.clone()).prop_map(cast),
            1 => (inner.clone(), pair()).prop_map(conditional),
            1 => pair().prop_map(index),
            1 => (inner.clone(), select(vec!["next", "if", "by", "print"])).prop_map(member),
            1 => pair().prop_map(call),
        ]
    })
}

/// The tree's debug form, less its spans.
fn structure(expr: &Expr) -> String {
    let text = format!("{expr:?}");
    let mut parts = text.split("Span {");
    let first = parts.next();
    first.into_iter().chain(parts.map(|part| part.split_once('}').unwrap().1)).collect()
}

#[test]
fn a_printed_command_parses_back() {
    let parts = (expression(), expression(), expression(), any::<bool>());
    let parses_back = |(value, key, condition, is_swapped): (Printed, Printed, Printed, bool)| {
        let mut clauses = [format!("by {}", key.text), format!("if {}", condition.text)];
        clauses.rotate_left(is_swapped.into());
        let line = format!("hist f {} {}", value.text, clauses.join(" "));
        let parsed = parse_command(&line, &|name| name == "size_t");
        let Ok(Some(Command::Probe(spec))) = parsed else { panic!("{line}: {parsed:?}") };
        let phrases: Vec<_> = spec.action.phrases().into_iter().chain(&spec.condition).collect();
        prop_assert_eq!(phrases.len(), 3);
        for (phrase, printed) in phrases.into_iter().zip([value, key, condition]) {
            prop_assert_eq!(structure(&phrase.expr), structure(&printed.tree), "{}", line);
            prop_assert_eq!(&phrase.text, &printed.text);
        }
        Ok(())
    };
    TestRunner::deterministic().run(&parts, parses_back).unwrap();
}
