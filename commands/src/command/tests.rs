//! The grammar of each command, as tables of lines and what they mean.

use std::collections::BTreeSet;
use std::time::Duration;

use super::{COMMANDS, INFO_TOPICS, parse_command, resolve};
use crate::{
    Action, Command, ExamineFormat, ExamineStyle, Numbered, ProbeSpec, Radix, Schedule, Subject,
    TypeOrExpr, WaitLimit,
};

#[track_caller]
fn parse(line: &str) -> Command {
    match parse_command(line, &|_| false) {
        Ok(Some(command)) => command,
        other => panic!("{line}: {other:?}"),
    }
}

#[track_caller]
fn probe(line: &str) -> ProbeSpec {
    let Command::Probe(spec) = parse(line) else { panic!("{line} sets no probe") };
    *spec
}

#[track_caller]
fn assert_parses<const N: usize>(cases: [(&str, Command); N]) {
    for (line, expected) in cases {
        assert_eq!(parse(line), expected, "{line}");
    }
}

/// Each case is a line, the text at fault and the start of the message.
#[track_caller]
fn assert_refused(cases: &[(&str, &str, &str)]) {
    for (line, fault, message) in cases {
        let error = parse_command(line, &|_| false).expect_err(line);
        assert_eq!(&line[error.span.start..error.span.end], *fault, "{line}");
        assert!(error.message.starts_with(message), "{line}: {error}");
    }
}

/// The name of the command that gives this tree.
fn name_of(command: &Command) -> String {
    match command {
        Command::Probe(spec) => spec.action.verb().into(),
        Command::Examine { .. } => "x".into(),
        Command::StopRecording => "record".into(),
        other => {
            let variant = format!("{other:?}");
            let end =
                variant[1..].find(|c: char| !c.is_lowercase()).map_or(variant.len(), |at| at + 1);
            variant[..end].to_lowercase()
        }
    }
}

fn ranges(numbers: &[Numbered]) -> Vec<(u64, u64)> {
    numbers.iter().map(|number| (number.first, number.last)).collect()
}

#[test]
fn every_example_parses_as_its_own_command() {
    for entry in COMMANDS {
        assert!(!entry.examples.is_empty(), "{} has no example", entry.name);
        for example in entry.examples {
            let selects = crate::parse_statement(example, &|_| false).unwrap().goroutine.is_some();
            let name = if selects { "goroutine".into() } else { name_of(&parse(example)) };
            assert_eq!(name, entry.name, "{example}");
        }
    }
}

#[test]
fn every_name_and_alias_belongs_to_one_command() {
    let mut seen = BTreeSet::new();
    for entry in COMMANDS {
        for word in [&[entry.name], entry.aliases].concat() {
            assert!(seen.insert(word), "`{word}` is taken twice");
            assert_eq!(resolve(&word.to_uppercase()).map(|found| found.name), Ok(entry.name));
        }
    }
}

#[test]
fn a_prefix_names_a_command_unless_it_is_ambiguous_or_gdbs() {
    assert_parses([("det", Command::Detach), ("  QUI ", Command::Quit), ("dow", Command::Down(1))]);
    assert_refused(&[
        ("de", "de", "`de` is ambiguous: delete, detach"),
        ("s", "s", "`s` is not possible without stopping the process"),
        ("display x", "display", "nsdb has no `display`"),
        ("total = 1", "total = 1", "nsdb never changes the process"),
        ("?", "?", "expected a command"),
        ("quit now", "now", "unexpected `now`"),
    ]);
}

#[test]
fn probes_keep_their_subject_values_and_condition() {
    for (line, verb, subject, values, condition) in [
        ("b f", "break", "f", &[][..], None),
        ("tb a.c:3 print a , b if c", "tbreak", "a.c:3", &["a", "b"], Some("c")),
        ("t f if a > 1 print $retval", "trace", "f", &["$retval"], Some("a > 1")),
        ("dprintf f,\"%d%%\",n if n", "dprintf", "f", &["n"], Some("n")),
        ("count f by a, b", "count", "f", &["a", "b"], None),
        ("hist f (n) by k", "hist", "f", &["(n)", "k"], None),
        ("stack f if n", "stack", "f", &[], Some("n")),
        ("watch -l p->n if $new", "watch", "p->n", &[], Some("$new")),
    ] {
        let spec = probe(line);
        let texts: Vec<_> = spec.action.phrases().iter().map(|own| own.text.as_str()).collect();
        assert_eq!((spec.action.verb(), spec.subject.text(), &texts[..]), (verb, subject, values));
        assert_eq!(spec.condition.map(|own| own.text).as_deref(), condition, "{line}");
        assert_eq!(matches!(spec.subject, Subject::Data(_)), verb == "watch", "{line}");
    }
}

#[test]
fn each_probe_takes_only_its_own_clauses() {
    assert_refused(&[
        ("tbreak f by a", "by", "`tbreak` has no `by` clause; it takes `if`, `print`"),
        ("trace f step 1", "step", "`trace` has no `step` clause; it takes `if`, `print`"),
        ("count f print a", "print", "`count` has no `print` clause; it takes `by`, `if`"),
        ("stack f by a", "by", "`stack` has no `by` clause; it takes `if`"),
        ("watch a print a", "print", "`watch` has no `print` clause; it takes `if`"),
        ("break f if a IF b", "IF", "`if` is given twice"),
        ("break f print a,", "", "expected an expression"),
        ("break if a", "if", "expected a location before the condition"),
        ("break a.c:", "", "expected a location"),
        ("dprintf f \"a\"", "\"", "expected `,`"),
        ("dprintf f,a", "a", "expected a format in double quotes"),
    ]);
}

#[test]
fn a_histogram_needs_a_value_and_may_have_a_step() {
    for (line, expected) in
        [("hist f n", None), ("hist f n step 0x10", Some(16)), ("hist f n step 2us", Some(2000))]
    {
        let Action::Hist { step, .. } = probe(line).action else { panic!("{line}") };
        assert_eq!(step, expected, "{line}");
    }
    assert_refused(&[
        ("hist f by k", "by", "expected the value to measure"),
        ("hist f n step 1.5", "1", "expected a bucket width above zero"),
    ]);
}

#[test]
fn print_takes_one_letter() {
    for (line, expected, text) in [
        ("p a / b", None, "a / b"),
        ("p/x ::ns::a", Some(Radix::Hex), "::ns::a"),
        ("p /t a", Some(Radix::Binary), "a"),
        ("inspect/s a. b", Some(Radix::Text), "a. b"),
    ] {
        let Command::Print { radix, phrase } = parse(line) else { panic!("{line}") };
        assert_eq!((radix, phrase.text.as_str()), (expected, text), "{line}");
    }
    assert_refused(&[("p/xx a", "xx", "print's formats"), ("p a->", "", "expected a member name")]);
}

#[test]
fn examine_takes_a_count_a_style_and_a_unit() {
    for (line, count, style, unit) in [
        ("x p", 1, ExamineStyle::Radix(Radix::Hex), None),
        ("x/16db p", 16, ExamineStyle::Radix(Radix::Signed), Some(1)),
        ("x/gf p", 1, ExamineStyle::Float, Some(8)),
        ("x/5i p", 5, ExamineStyle::Instruction, None),
    ] {
        let Command::Examine { format, .. } = parse(line) else { panic!("{line}") };
        assert_eq!(format, ExamineFormat { count, style, unit }, "{line}");
    }
    assert_refused(&[("x/0x p", "0", "this count"), ("x/2q p", "q", "unknown letter `q`")]);
}

#[test]
fn frames_are_counted_and_numbered() {
    assert_parses([
        ("bt 3 -full", Command::Backtrace { full: true, limit: Some(3) }),
        ("stack ", Command::Backtrace { full: false, limit: None }),
        ("up", Command::Up(1)),
        ("down 2", Command::Down(2)),
        ("info frame", Command::Frame(None)),
        ("hit", Command::Hit(None)),
    ]);
    assert!(matches!(parse("f #2"), Command::Frame(Some(Numbered { first: 2, last: 2, .. }))));
    assert_refused(&[("bt all", "all", "expected `full` or"), ("up -1", "-", "expected a count")]);
}

#[test]
fn probes_are_numbered_singly_or_in_ranges() {
    for (line, expected) in [
        ("delete", &[][..]),
        ("delete breakpoints 1, 3-5", &[(1, 1), (3, 5)]),
        ("enable 2 4", &[(2, 2), (4, 4)]),
        ("disable $bpnum", &[(Numbered::LATEST, Numbered::LATEST)]),
    ] {
        let (Command::Delete(numbers) | Command::Enable(numbers) | Command::Disable(numbers)) =
            parse(line)
        else {
            panic!("{line}")
        };
        assert_eq!(ranges(&numbers), expected, "{line}");
    }
    assert_refused(&[
        ("reset 1-", "", "expected the end of the range"),
        ("explain", "", "expected a probe number"),
        ("condition if a", "if", "expected a probe number"),
    ]);
}

#[test]
fn a_report_has_a_schedule() {
    for (line, numbers, expected) in [
        ("report", &[][..], Schedule::Now),
        ("report 2 every 1.5s", &[(2, 2)], Schedule::Every(Duration::from_millis(1500))),
        ("report OFF", &[], Schedule::Off),
    ] {
        let Command::Report { probes, schedule } = parse(line) else { panic!("{line}") };
        assert_eq!((&ranges(&probes)[..], schedule), (numbers, expected), "{line}");
    }
    assert_refused(&[("report every 5", "5", "expected a duration")]);
}

#[test]
fn continue_takes_each_limit_once() {
    let limit = |seconds: Option<u64>, hits| {
        Command::Continue(WaitLimit { time: seconds.map(Duration::from_secs), hits })
    };
    assert_parses([
        ("c", limit(None, None)),
        ("c 3", limit(None, Some(3))),
        ("c 1 hit 2min", limit(Some(120), Some(1))),
    ]);
    assert_refused(&[
        ("c 1s 2s", "2s", "expected a duration"),
        ("c 1 2", "2", "expected a duration"),
    ]);
}

#[test]
fn file_names_lose_their_quotes_and_a_programs_arguments_keep_them() {
    assert_parses([
        ("source 'a b' ", Command::Source("a b".into())),
        ("save t a b", Command::SaveTranscript("a b".into())),
        ("record STOP ", Command::StopRecording),
        ("record \"stop\"", Command::Record("stop".into())),
        ("run 'a b' < c", Command::Run(Some("'a b' < c".into()))),
        ("run ", Command::Run(None)),
    ]);
    assert_refused(&[
        ("save folded 1", "", "expected a file name"),
        ("save f 1 a", "f", "`f` is ambiguous: folded, flamegraph"),
        ("attach ''", "'", "expected a pid or a process name"),
    ]);
}

#[test]
fn every_info_topic_has_its_own_tree() {
    let short =
        [("l", "locals"), ("a", "args"), ("watchpoints", "breakpoints"), ("g", "goroutines")];
    for (word, topic) in INFO_TOPICS.map(|topic| (topic, topic)).into_iter().chain(short) {
        let argument =
            if ["symbol", "address", "scope", "line"].contains(&topic) { "f" } else { "" };
        let Command::Info(info) = parse(&format!("info {word} {argument}")) else {
            panic!("{word}")
        };
        assert!(format!("{info:?}").to_lowercase().starts_with(topic), "{word}: {info:?}");
    }
    assert_refused(&[("info", "", "expected one of: breakpoints, args")]);
}

#[test]
fn set_changes_settings_and_never_variables() {
    for (line, expected) in [
        ("set depth = 3", ("depth", "3")),
        ("set print elements 10", ("elements", "10")),
        ("set substitute-path a b ", ("substitute-path", "a b")),
        ("set pending", ("pending", "")),
    ] {
        let Command::Set { name, value } = parse(line) else { panic!("{line}") };
        assert_eq!((&*name.text, &*value.text), expected, "{line}");
    }
    assert_refused(&[
        ("set var a = 1", "var a = 1", "nsdb never"),
        ("set", "", "expected a setting"),
    ]);
}

#[test]
fn ptype_takes_a_type_only_where_nothing_else_fits() {
    for (line, is_type) in [
        ("ptype struct a", true),
        ("whatis a *", true),
        ("ptype a", false),
        ("whatis a * b", false),
    ] {
        let (Command::Ptype(subject) | Command::Whatis(subject)) = parse(line) else {
            panic!("{line}")
        };
        assert_eq!(matches!(subject, TypeOrExpr::Type(_)), is_type, "{line}");
    }
}

#[test]
fn list_takes_a_location_and_a_last_line() {
    for (line, first, last) in [
        ("list", None, None),
        ("list f,", Some("f"), None),
        ("list a.c:80, 95", Some("a.c:80"), Some(95)),
        ("list 1,99999999999", Some("1"), Some(u32::MAX)),
    ] {
        let Command::List { from, to } = parse(line) else { panic!("{line}") };
        assert_eq!((from.map(|own| own.text).as_deref(), to), (first, last), "{line}");
    }
}
