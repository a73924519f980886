use nsdb_dwarf::types::{Composite, Kind, Language, Member, Type};

use crate::testing::{Program, bytes, c, field, generic, named, point, record};

fn class(name: &str, size: u64, members: &[Member]) -> Type {
    record(Language::Cpp, name, size, members)
}

fn vector(name: &str, [start, end]: [&str; 2]) -> Type {
    let pointer = c("int").pointer_to();
    let inner = class("impl", 16, &[field(start, pointer.clone(), 0), field(end, pointer, 8)]);
    class(name, 24, &[field("impl", inner, 0)])
}

#[test]
fn a_vector_of_either_library_runs_from_its_start_to_its_end() {
    for ty in [
        vector("std::vector<int>", ["_M_start", "_M_finish"]),
        vector("std::__1::vector<int>", ["__begin_", "__end_"]),
    ] {
        Program::new()
            .with_bytes(0x100, &bytes![i32: 1, 2, 3, 99])
            .with("v", ty.clone(), &bytes![u64: 0x100, 0x10c, 0x110])
            .with("empty", ty, &[0; 24])
            .assert_shows(&[
                ("v", "[1, 2, 3]"),
                ("v.size()", "3"),
                ("v[2]", "3"),
                ("v[3]", "<the index is out of range>"),
                ("v[-1]", "<the index is out of range>"),
                ("empty", "[]"),
            ]);
    }
}

#[test]
fn a_class_that_only_resembles_a_container_shows_its_fields() {
    Program::new()
        .with("own", vector("my::vector<int>", ["_M_start", "_M_finish"]), &[0; 24])
        .with("changed", vector("std::vector<int>", ["first", "last"]), &[0; 24])
        .assert_shows(&[
            ("own", "{impl = {_M_start = 0x0, _M_finish = 0x0}}"),
            ("changed", "{impl = {first = 0x0, last = 0x0}}"),
        ]);
}

#[test]
fn a_string_has_a_length_and_may_hold_zeros() {
    let members =
        [field("_M_p", c("char").pointer_to(), 0), field("_M_string_length", c("size_t"), 8)];
    Program::new()
        .with_bytes(0x100, b"a\0b\0XYZ")
        .with("s", class("std::__cxx11::basic_string<char>", 16, &members), &bytes![u64: 0x100, 4])
        .assert_shows(&[
            ("s", r#""a\0b\0""#),
            ("len(s)", "4"),
            (r#"s == "a""#, "0"),
            (r#"s == "a\0b\0""#, "1"),
            ("str(s, 1)", r#""a""#),
            ("str(s)", r#""a\0b\0""#),
            ("s[2]", "98 'b'"),
            ("s[4]", "<the index is out of range>"),
        ]);
}

#[test]
fn a_short_libcxx_string_is_inside_its_object() {
    let name = "std::__1::basic_string<char, std::__1::char_traits<char> >";
    let ty = named(Language::Cpp, name, None, Kind::Composite(Composite::default()));
    Program::new()
        .with_bytes(0x100, b"far away")
        .with("inside", ty.clone(), b"\x04hi\0")
        .with("outside", ty, &bytes![u64: 0x31, 8, 0x100])
        .assert_shows(&[("inside", "\"hi\""), ("outside", "\"far away\"")]);
}

#[test]
fn an_optional_has_its_value_only_while_it_is_engaged() {
    let members = [field("_M_value", c("int"), 0), field("_M_engaged", c("bool"), 4)];
    let ty = class("std::optional<int>", 8, &members);
    Program::new()
        .with("set", ty.clone(), &bytes![i32: 0, 1])
        .with("unset", ty, &bytes![i32: 7, 0])
        .assert_shows(&[
            ("set", "0"),
            ("unset", "nullopt"),
            ("*set + 1", "1"),
            ("*unset", "<it is empty>"),
            ("!set", "0"),
            ("!unset", "1"),
        ]);
}

#[test]
fn a_smart_pointer_acts_as_the_raw_one() {
    let ty = class("std::shared_ptr<point>", 8, &[field("_M_ptr", point().pointer_to(), 0)]);
    Program::new()
        .with_bytes(0x100, &bytes![i32: 1, 2])
        .with("p", ty, &bytes![u64: 0x100])
        .assert_shows(&[
            ("p", "0x100 → {x = 1, y = 2}"),
            ("p->y", "2"),
            ("p[0].x", "1"),
            ("p != nullptr", "1"),
        ]);
}

#[test]
fn a_list_is_walked_for_as_many_items_as_it_claims_and_has() {
    let links = class("links", 16, &[field("_M_next", c("void").pointer_to(), 0)]);
    let members = [field("_M_next", links.pointer_to(), 0), field("_M_size", c("size_t"), 16)];
    let ty = generic(Language::Cpp, "std::list<long>", 24, &members, &[("_Tp", c("long"))]);
    Program::new()
        .limited(|limits| limits.elements = 3)
        .with_bytes(0x100, &bytes![u64: 0x200, 0, 7])
        .with_bytes(0x200, &bytes![u64: 0, 0, 8])
        .with_bytes(0x300, &bytes![u64: 0x300, 0, 9])
        .with("sound", ty.clone(), &bytes![u64: 0x100, 0, 2])
        .with("broken", ty.clone(), &bytes![u64: 0x100, 0, 5])
        .with("endless", ty, &bytes![u64: 0x300, 0, 5000])
        .assert_shows(&[
            ("sound", "[7, 8]"),
            ("sound[1]", "8"),
            ("sound[2]", "<there is no such item>"),
            ("broken", "[7, 8, … (5 in all)]"),
            ("endless", "[9, 9, 9, … (5000 in all)]"),
            ("endless[1023]", "9"),
            ("endless[1024]", "<it is not among the first 1024 items>"),
        ]);
}

#[test]
fn a_map_is_walked_in_the_order_of_its_keys() {
    let link = |name, offset| field(name, c("void").pointer_to(), offset);
    let header =
        class("base", 32, &[link("_M_parent", 8), link("_M_left", 16), link("_M_right", 24)]);
    let pair = class("pair", 16, &[field("first", c("long"), 0), field("second", c("long"), 8)]);
    let members = [field("_M_header", header, 0), field("_M_node_count", c("size_t"), 32)];
    let tree = generic(Language::Cpp, "tree", 40, &members, &[("_Val", pair)]);
    let ty = class("std::map<long, long>", 40, &[field("_M_t", tree, 0)]);
    // Key 3 is the root; 1 is its left child, and has 2 on its right; 5 has 4 on its left.
    Program::new()
        .with_at("m", ty, 0x900, &bytes![u64: 0, 0x300, 0x100, 0x500, 5])
        .with_bytes(0x100, &bytes![u64: 0, 0x300, 0, 0x200, 1, 10])
        .with_bytes(0x200, &bytes![u64: 0, 0x100, 0, 0, 2, 20])
        .with_bytes(0x300, &bytes![u64: 0, 0x900, 0x100, 0x500, 3, 30])
        .with_bytes(0x400, &bytes![u64: 0, 0x500, 0, 0, 4, 40])
        .with_bytes(0x500, &bytes![u64: 0, 0x300, 0x400, 0, 5, 50])
        .assert_shows(&[
            ("m", "{1: 10, 2: 20, 3: 30, 4: 40, 5: 50}"),
            ("m[4]", "40"),
            ("m[0]", "<there is no such item>"),
        ]);
}

#[test]
fn a_chrono_duration_is_computed_with_in_nanoseconds() {
    let duration = |name| {
        crate::testing::record(
            nsdb_dwarf::types::Language::Cpp,
            name,
            8,
            &[field("__r", c("long"), 0)],
        )
    };
    let program = Program::new()
        .with(
            "wait",
            duration("std::chrono::duration<long int, std::ratio<1, 1000> >"),
            &bytes![i64: 1500],
        )
        .with(
            "hours",
            duration("std::__1::chrono::duration<long, std::__1::ratio<3600L, 1L> >"),
            &bytes![i64: -1],
        )
        .with(
            "frames",
            duration("std::chrono::duration<long int, std::ratio<1, 60> >"),
            &bytes![i64: 1],
        );
    program.assert_shows(&[("wait > 1s", "1"), ("wait == 1.5s", "1"), ("hours == -60min", "1")]);
    program.assert_refuses(&[("frames > 1s", "frames", "where a number")]);
}
