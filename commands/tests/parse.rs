use nsdb_commands::table::COMMANDS;
use nsdb_commands::*;

fn parse(line: &str) -> Result<Option<Command>, Diagnostic> {
    parse_command(line, &|name| name == "size_t")
}

fn probe(line: &str) -> ProbeSpec {
    match parse(line) {
        Ok(Some(Command::Probe(spec))) => *spec,
        other => panic!("{line}: {other:?}"),
    }
}

/// The tree in prefix form, which makes its grouping plain.
fn shape(expr: &Expr) -> String {
    let head = match &expr.kind {
        ExprKind::Name(name) => return name.clone(),
        ExprKind::Integer(literal) => return literal.value.to_string(),
        ExprKind::Unary(op, _) => format!("{op:?}"),
        ExprKind::Binary(op, ..) => format!("{op:?}"),
        ExprKind::Member(_, member) => format!(".{}", member.text),
        ExprKind::Cast(name, _) => format!("<{}{:?}>", name.name, name.derivations),
        ExprKind::Index(..) => "Index".into(),
        ExprKind::Repeat(..) => "Repeat".into(),
        ExprKind::Conditional(..) => "If".into(),
        other => return format!("{other:?}"),
    };
    let operands: Vec<String> = expr.operands().into_iter().map(shape).collect();
    format!("({head} {})", operands.join(" "))
}

#[test]
fn expressions_group_as_in_c() {
    for (text, expected) in [
        ("a + b * c", "(Add a (Multiply b c))"),
        ("a - b - c", "(Subtract (Subtract a b) c)"),
        ("a & 1 == 0", "(BitAnd a (Equal 1 0))"),
        ("a || b && c < 1 << 2", "(Or a (And b (Less c (ShiftLeft 1 2))))"),
        ("-*p->next[2]", "(Negate (Dereference (Index (.next p) 2)))"),
        ("a ? b : c ? d : e", "(If a b (If c d e))"),
        ("*p@n + 1", "(Repeat (Dereference p) (Add n 1))"),
        ("(a) - 1", "(Subtract a 1)"),
        ("(size_t) - 1", "(<size_t[]> (Negate 1))"),
        ("(a[1]) * 2", "(Multiply (Index a 1) 2)"),
        ("(const unsigned long *)p", "(<unsigned long[Pointer]> p)"),
        ("(int (*)[2][3])p", "(<int[Array(3), Array(2), Pointer]> p)"),
        ("0x1f + 017 + 0b11", "(Add (Add 31 15) 3)"),
        ("1.5ms", "Duration(1500000)"),
        ("'\\n'", "Char(10)"),
        ("'a.c'::n", "a.c::n"),
    ] {
        let phrase = parse_expression(text, &|name| name == "size_t").unwrap();
        assert_eq!(shape(&phrase.expr), expected, "{text}");
    }
}

#[test]
fn clauses_come_in_any_order_and_keep_their_text() {
    let spec = probe("HIST f step step 5ms if (x) by a->b,  $comm");
    assert_eq!(spec.condition.unwrap().text, "(x)");
    let Action::Hist { value, keys, step } = spec.action else { panic!() };
    assert_eq!((value.text.as_str(), step), ("step", Some(5_000_000)));
    assert_eq!(keys.iter().map(|key| key.text.as_str()).collect::<Vec<_>>(), ["a->b", "$comm"]);
}

#[test]
fn locations_take_every_form() {
    use NamePattern::*;
    let function = |scopes: &[&str], name, offset| LocationKind::Function {
        scopes: scopes.iter().map(|scope| scope.to_string()).collect(),
        name,
        offset,
    };
    for (text, expected) in [
        ("ns::C::m", function(&[], Exact("ns::C::m".into()), None)),
        ("main.(*Server).Handle", function(&[], Exact("main.(*Server).Handle".into()), None)),
        ("/lib/libc.so.6:f+0x12", function(&["/lib/libc.so.6"], Exact("f".into()), Some(18))),
        ("*_free", function(&[], Glob("*_free".into()), None)),
        ("libc:/^str(n?)cpy$/", function(&["libc"], Regex("^str(n?)cpy$".into()), None)),
        ("'Vec<T, A>::push'", function(&[], Exact("Vec<T, A>::push".into()), None)),
        (
            "src/a.c:042",
            LocationKind::Line { module: None, file: Some("src/a.c".into()), line: 42 },
        ),
        ("*0x401000", LocationKind::Address(0x401000)),
    ] {
        let Subject::Code(location) = probe(&format!("b {text} if 1")).subject else { panic!() };
        assert_eq!(location.kind, expected, "{text}");
    }
}

#[test]
fn errors_point_at_the_fault() {
    for (line, fault, message) in [
        ("brek main", "brek", "did you mean `break`?"),
        ("break f if x = 1", "=", "cannot assign"),
        ("break f if (x > 1", "", "expected `)`"),
        ("break f by x", "by", "has no `by` clause"),
        ("break f if s == “x”", "“", "typographic"),
        ("dprintf f,\"%d %d\",a", "\"%d %d\"", "takes 2 value(s), but 1"),
        ("dprintf f,\"%n\",a", "\"%n\"", "`%n`"),
        ("print 99999999999999999999", "99999999999999999999", "64 bits"),
        ("print v.at(1)", "at", "cannot call a method"),
        ("print/q x", "q", "formats are"),
        ("next", "next", "break FILE:LINE"),
        ("re", "re", "ambiguous: report, reset, record"),
        ("hist f x step 0", "0", "above zero"),
    ] {
        let error = parse(line).unwrap_err();
        assert_eq!(&line[error.span.start..error.span.end], fault, "{line}");
        assert!(error.message.contains(message), "{line}: {}", error.message);
    }
}

#[test]
fn oversized_input_is_refused() {
    for text in ["(".repeat(5000), "!".repeat(5000), "1+".repeat(5000), "a".repeat(100_000)] {
        let message = parse(&format!("print {text}")).unwrap_err().message;
        assert!(message.contains("may") || message.contains("limit"), "{message}");
    }
}

#[test]
fn every_example_parses_and_no_prefix_of_one_panics() {
    let parse = |line: &str| parse_statement(line, &|name| name == "size_t");
    for example in COMMANDS.iter().flat_map(|entry| entry.examples) {
        assert!(parse(example).is_ok_and(|own| own != Statement::default()), "{example}");
        for (end, _) in example.char_indices() {
            for line in [example[..end].to_string(), format!("{}é", &example[..end])] {
                if let Err(error) = parse(&line) {
                    assert!(line.get(error.span.start..error.span.end).is_some(), "{line}");
                }
            }
        }
    }
}
