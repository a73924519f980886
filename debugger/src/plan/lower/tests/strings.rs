//! Comparing strings, and the built-in functions.

use crate::testing::{HANDLER, Program, bytes, c};

fn program() -> Program {
    Program::new()
        .with_bytes(0x1000, b"/login\0/login\0/logout\0\0")
        .with_pointer("path", c("char"), 0x1000)
        .with_pointer("same", c("char"), 0x1007)
        .with_pointer("other", c("char"), 0x100e)
        .with_pointer("empty", c("char"), 0x1016)
        .with_pointer("null", c("char"), 0)
        .with_pointer("raw", c("void"), 0x1000)
        .with_pointer("octets", c("uint8_t"), 0x1000)
        .with("name", c("char").array_of(Some(8)), b"ann\0junk")
        .with("full", c("char").array_of(Some(4)), b"abcdXYZ\0")
        .with("numbers", c("int").array_of(Some(3)), &bytes![i32: 1, 2, 3])
        .with("n", c("int"), &bytes![i32: 4])
}

#[test]
fn a_string_equals_a_literal_only_in_full() {
    program().assert_shows(&[
        (r#"path == "/login""#, "1"),
        (r#""/login" == path"#, "1"),
        (r#"path == "/log""#, "0"),
        (r#"path == "/login2""#, "0"),
        (r#"path != "/logiN""#, "1"),
        (r#"path == """#, "0"),
        (r#"empty == """#, "1"),
        (r#"octets == "/login""#, "1"),
        (r#"$comm == "worker""#, "1"),
    ]);
}

#[test]
fn an_array_ends_at_its_zero_or_at_its_size() {
    program().assert_shows(&[
        (r#"name == "ann""#, "1"),
        (r#"full == "abcd""#, "1"),
        (r#"contains(name, "junk")"#, "0"),
        ("len(name)", "3"),
        ("len(full)", "4"),
    ]);
}

#[test]
fn two_strings_compare_by_content_and_two_pointers_by_address() {
    program().assert_shows(&[
        ("str(path) == str(same)", "1"),
        ("path == same", "0"),
        ("path == path", "1"),
        ("path + 6 == empty", "0"),
        ("path == other", "0"),
        ("name == path", "0"),
        ("name == name", "1"),
        (r#""a" == "a""#, "1"),
        (r#""a" == "ab""#, "0"),
    ]);
}

#[test]
fn a_null_string_compares_as_a_pointer_but_has_no_content() {
    program().assert_shows(&[
        ("null == NULL", "1"),
        ("null == null", "1"),
        ("null == empty", "0"),
        ("path == null", "0"),
        (r#"null == """#, "<unreadable 0x0>"),
        ("len(null)", "<unreadable 0x0>"),
    ]);
}

#[test]
fn pointers_to_bytes_compare_by_address() {
    program().assert_shows(&[("octets == octets + 7", "0"), ("octets == path", "1")]);
}

#[test]
fn startswith_and_contains_look_for_a_part() {
    program().assert_shows(&[
        (r#"startswith(path, "/log")"#, "1"),
        (r#"startswith(path, "log")"#, "0"),
        (r#"startswith(path, "/login/")"#, "0"),
        (r#"contains(path, "gin")"#, "1"),
        (r#"contains(path, "out")"#, "0"),
        (r#"contains(empty, "")"#, "1"),
        (r#"startswith("abc", "ab")"#, "1"),
        (r#"startswith("abc", "bc")"#, "0"),
        (r#"contains("abc", "bc")"#, "1"),
        (r#"contains("abc", "ac")"#, "0"),
        (r#"contains("", "")"#, "1"),
    ]);
}

#[test]
fn len_counts_bytes_or_elements() {
    program().assert_shows(&[
        ("len(path)", "6"),
        ("strlen(other)", "7"),
        ("len(empty) - 1", "-1"),
        (r#"len("é")"#, "2"),
        ("len(numbers)", "3"),
        ("len(*octets@10)", "10"),
    ]);
}

#[test]
fn str_reads_a_string_at_any_address_up_to_a_length() {
    program().assert_shows(&[
        ("str(raw)", r#""/login""#),
        ("str(0x1001)", r#""login""#),
        ("str(raw, n)", r#""/log""#),
        ("str(path, 100)", r#""/login""#),
        ("str(path, 0)", r#""""#),
        ("str(full, 2)", r#""ab""#),
        ("str(full, 6)", r#""abcd""#),
        ("str(path, -n)", "<the length is negative>"),
        ("str(path, -1ul)", r#""/login""#),
        ("str(path, n) == str(other, n)", "1"),
    ]);
}

#[test]
fn sym_names_the_function_at_an_address() {
    program()
        .with("code", c("long"), &bytes![u64: HANDLER])
        .assert_shows(&[("sym(code)", "0x401000 <handler>"), ("sym(16)", "0x10")]);
}

#[test]
fn what_is_no_string_is_pointed_out() {
    program().assert_refuses(&[
        (r#"n == "4""#, r#"n == "4""#, "this is int, not a string"),
        (r#""x" == raw"#, r#""x" == raw"#, "`str(…)` reads it as one"),
        (r#"path < "b""#, r#"path < "b""#, "`==` and `!=` only"),
        (r#"contains(numbers, "a")"#, "numbers", "not a string"),
        ("startswith(path, other)", "other", "in quotes"),
        ("len(n)", "n", "has no length"),
        (r#"n ? "a" : path"#, r#""a" : path"#, "cannot choose a string literal"),
    ]);
}

#[test]
fn a_call_that_nsdb_cannot_make_says_what_to_write() {
    program().assert_refuses(&[
        ("strcmp(path, same)", "strcmp", "`str(a) == str(b)`"),
        ("str(path, 1, 2)", "str", "write it as str(POINTER)"),
        ("contains(path)", "contains", "write it as contains("),
        ("1 + getpid()", "getpid", "never runs the target's code"),
        (r#"startwith(path, "a")"#, "startwith", "did you mean `startswith`?"),
    ]);
}

#[test]
fn a_literal_to_compare_with_has_at_most_1024_bytes() {
    let comparison = |length| format!("path == \"{}\"", "x".repeat(length));
    program().assert_shows(&[(&comparison(1024), "0")]);
    program().assert_refuses(&[(&comparison(1025), &comparison(1025), "1024 bytes at most")]);
}
