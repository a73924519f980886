//! The expected text is what the C standard asks of `printf`, except where a test says otherwise.

use nsdb_commands::{Action, Command, parse_command};

use super::{double, int, number};
use crate::model::{Extent, Message, NamedValue, Pointee, Value};
use crate::text::format_message;

fn message(format: &str, values: &[Value]) -> Message {
    let line = format!("dprintf f, \"{format}\"{}", ", x".repeat(values.len()));
    let Ok(Some(Command::Probe(spec))) = parse_command(&line, &|_| false) else {
        panic!("`{line}` sets no probe");
    };
    let Action::Dprintf { format, .. } = spec.action else { panic!("`{line}` has no format") };
    let named =
        |value: &Value| NamedValue { name: "x".into(), value: value.clone(), is_argument: false };
    format_message(&format, &values.iter().map(named).collect::<Vec<_>>())
}

#[track_caller]
fn assert_formats(value: Value, cases: &[(&str, &str)]) {
    for (format, expected) in cases {
        let found = message(format, std::slice::from_ref(&value)).exact;
        assert_eq!(found, *expected, "{format} of {value}");
    }
}

#[test]
fn values_fill_the_conversions_in_order() {
    assert_eq!(message("%d%% of %s", &[int(5), Value::text("it")]).exact, "5% of it");
}

#[test]
fn flags_width_and_precision_pad_an_integer() {
    assert_formats(
        int(42),
        &[("%5d", "   42"), ("%-5d", "42   "), ("%+d", "+42"), ("% d", " 42"), ("%1i", "42")],
    );
    assert_formats(
        int(-42),
        &[("%05d", "-0042"), ("%-05d", "-42  "), ("%.4d", "-0042"), ("%06.3d", "  -042")],
    );
}

#[test]
fn an_integer_is_written_in_the_base_of_its_conversion() {
    assert_formats(
        int(255),
        &[("%x", "ff"), ("%#X", "0XFF"), ("%#06x", "0x00ff"), ("%o", "377"), ("%#o", "0377")],
    );
    assert_formats(int(0), &[("%#x", "0"), ("%#o", "0"), ("%d", "0")]);
    assert_formats(int(-1), &[("%u", "4294967295"), ("%lx", "ffffffffffffffff")]);
    assert_formats(int(65), &[("%c", "A"), ("%p", "0x41")]);
}

#[test]
fn unlike_in_c_only_h_narrows_an_integer() {
    assert_formats(
        Value::Integer(number(0x1_0001_80ff, 8, true)),
        &[("%d", "4295065855"), ("%hd", "-32513"), ("%hhd", "-1"), ("%hhu", "255")],
    );
}

#[test]
fn a_float_is_rounded_to_its_precision() {
    assert_formats(
        double(-1234.5678),
        &[
            ("%f", "-1234.567800"),
            ("%.0f", "-1235"),
            ("%010.2f", "-001234.57"),
            ("%e", "-1.234568e+03"),
            ("%.1E", "-1.2E+03"),
        ],
    );
    assert_formats(double(f64::INFINITY), &[("%f", "inf"), ("%+F", "+INF")]);
    assert_formats(double(f64::NAN), &[("%g", "nan")]);
}

#[test]
fn g_takes_an_exponent_below_minus_four_or_from_the_precision_up() {
    for (value, expected) in [
        (0.0001, "0.0001"),
        (0.000_015, "1.5e-05"),
        (100_000.0, "100000"),
        (999_999.5, "1e+06"),
        (1234.5678, "1234.57"),
        (0.0, "0"),
    ] {
        assert_formats(double(value), &[("%g", expected)]);
    }
    assert_formats(double(26.0), &[("%.0g", "3e+01"), ("%.2g", "26")]);
}

#[test]
fn unlike_in_c_a_number_is_converted_to_suit_its_conversion() {
    assert_formats(int(-3), &[("%.1f", "-3.0"), ("%s", "-3")]);
    assert_formats(double(-2.9), &[("%d", "-2")]);
    assert_formats(Value::unavailable("optimized out"), &[("%d", "<optimized out>")]);
}

#[test]
fn a_string_is_padded_with_spaces_and_marked_if_a_limit_cut_it() {
    assert_formats(Value::text("abc"), &[("%5s", "  abc"), ("%05s", "  abc"), ("%.2s", "ab")]);
    let cut = Value::Text { bytes: b"abc".into(), extent: Extent::Cut(None), address: None };
    assert_formats(cut, &[("%s", "abc..."), ("%.3s", "abc"), ("%.4s", "abc...")]);
    assert_formats(
        Value::Pointer { address: 0, target: Pointee::NotFollowed },
        &[("%s", "(null)")],
    );
}

#[test]
fn only_what_the_target_supplied_is_escaped_for_a_terminal() {
    let message = message("%s\\n", &[Value::text("\x1b[2J\n")]);
    assert_eq!(message.exact, "\x1b[2J\n\n");
    assert_eq!(message.escaped, "\\x1b[2J\\n\n");
}
