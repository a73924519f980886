//! C's values, and expressions over them.

use nsdb_tests::*;
use serde_json::{Value, json};

fn values_in(build: Build, probes: &[&str]) -> Run {
    launch(&build.of("values.c"), &[], probes, &[])
}

#[test]
fn integers_keep_their_width_and_sign_in_registers_and_on_the_stack() {
    let expected = json!([{"a": -128, "b": 255, "c": -32768, "d": 65535, "e": -1, "f": 4294967295u32, "g": i64::MIN, "h": u64::MAX}]);
    for build in C_BUILDS {
        let run = values_in(
            build,
            &[
                "break integers",
                "trace integers",
                "break integers if e < 0 && f > 0 && h > 1 && a == -128 print $arg5, $arg7",
            ],
        );
        assert_eq!(run.column(1, "/values"), expected, "{build:?}");
        assert_eq!(run.column(2, "/values"), expected, "{build:?}");
        assert_eq!(
            run.column(3, "/values"),
            json!([{"$arg5": -1, "$arg7": i64::MIN}]),
            "{build:?}"
        );
    }
}

#[test]
fn a_float_is_read_from_its_spilled_copy_or_said_to_be_in_its_register() {
    for build in C_BUILDS {
        let run = values_in(
            build,
            &["break floats", "break floats if first > 1 print second", "break variadic"],
        );
        if build.is_optimized() {
            assert_eq!(
                run.column(1, "/values"),
                json!([{"first": {"$unavailable": "in xmm0"}, "after": 42, "second": {"$unavailable": "in xmm1"}}]),
                "{build:?}"
            );
            assert_eq!((run.hits(2).len(), run.lost(2)), (0, 1), "{build:?}");
        } else {
            assert_eq!(
                run.column(1, "/values"),
                json!([{"first": 1.25, "after": 42, "second": 2.5}]),
                "{build:?}"
            );
            assert_eq!(run.column(2, "/values/second"), json!([2.5]), "{build:?}");
            assert_eq!(run.column(3, "/values/first"), json!([0.5]), "{build:?}");
        }
    }
}

#[test]
fn structs_by_value_are_put_together_from_their_pieces() {
    for build in C_BUILDS {
        let run = values_in(
            build,
            &[
                "break by_value",
                "break by_value if point.x == -1 && pair.name == \"seven\" print mixed.count, large.tag",
            ],
        );
        let values = &run.column(1, "/values")[0];
        assert_eq!(values["point"]["x"], -1, "{build:?}");
        assert_unless_optimized_out(build, &values["point"]["y"], json!(2));
        assert_eq!(values["pair"], json!({"id": 7, "name": "seven"}), "{build:?}");
        assert_eq!(values["large"], json!({"a": 1, "b": 2, "c": 3, "tag": "tag"}), "{build:?}");
        assert_eq!(values["packed"]["value"], 99, "{build:?}");
        assert!(
            values["mixed"]["weight"] == 0.5
                || (build.is_optimized() && values["mixed"]["weight"]["$unavailable"].is_string()),
            "{build:?}"
        );
        assert_eq!(
            run.column(2, "/values"),
            json!([{"mixed.count": 3, "large.tag": "tag"}]),
            "{build:?}"
        );
    }
}

#[test]
fn every_kind_of_member_is_decoded() {
    let expected = json!({
        "yes": true, "letter": 65, "byte": 200, "ratio": 0.1, "precise": -2.5, "extended": 1.5, "huge": -(2f64.powi(100)),
        "wave": {"real": 1.0, "imag": 2.0}, "color": "UNSET", "mode": "READ | APPEND", "text": "héllo\n", "nothing": null,
        "wild": {"$unavailable": "unreadable 0x10"}, "name": "ab", "full": "xyz", "grid": [[1, 2, 3], [4, 5, 6]],
        "corners": [{"x": 1, "y": 2}, {"x": 3, "y": 4}], "words": ["one", "two"], "number": {"whole": 0x20001, "halves": [1, 2]},
        "inner": 9, "flags": {"ready": 1, "delta": -3, "wide": 1u64 << 39, "color": "BLUE", "last": true},
        "callback": {"*": "twice"}, "opaque": null,
    });
    for build in
        C_BUILDS.into_iter().chain([Build("gcc -gdwarf-4 -O2"), Build("clang -gdwarf-4 -O2")])
    {
        assert_eq!(
            values_in(build, &["break inspect"]).column(1, "/values/all")[0]["*"],
            expected,
            "{build:?}"
        );
    }
}

#[test]
fn expressions_give_the_same_in_the_kernel_as_when_printed() {
    let cases: [(&str, Value); 27] = [
        ("all->flags.delta", json!(-3)),
        ("all->flags.ready - 2 < 0", json!(1)),
        ("all->grid[1][2] * all->corners[1].y", json!(24)),
        ("*(all->grid[0] + 2)", json!(3)),
        ("all->byte + all->byte", json!(400)),
        ("(int8_t)all->byte", json!(-56)),
        ("counter / 2", json!(-3)),
        ("counter % 2", json!(-1)),
        ("counter >> 1", json!(-4)),
        ("(unsigned)counter >> 28", json!(15)),
        ("counter < 1u", json!(0)),
        ("&all->grid[1][0] - &all->grid[0][0]", json!(3)),
        ("sizeof(struct large) + sizeof all->name", json!(40)),
        ("all->color == UNSET ? origin.x : origin.y", json!(3)),
        ("all->mode & APPEND", json!(8)),
        ("all->precise < -2 && all->ratio > 0.09 && all->ratio == 0.1f", json!(1)),
        ("(int)all->precise", json!(-2)),
        ("all->callback == twice", json!(1)),
        ("all->nothing && all->nothing[0]", json!(0)),
        ("all->words[1] == \"two\" && all->words[1] != \"tw\" && all->full == \"xyz\"", json!(1)),
        ("all->words[0] == all->words[1]", json!(0)),
        (
            "startswith(motto, \"keep\") + contains(motto, \"running\") + contains(motto, \"stop\")",
            json!(2),
        ),
        ("len(all->text) + len(all->grid)", json!(9)),
        ("str(motto, 4) == \"keep\"", json!(1)),
        ("$comm == \"values\" && $func == \"inspect\" && $pid == $tid", json!(1)),
        ("per_thread", json!(11)),
        ("2ms + 1", json!(2_000_001)),
    ];
    let probes: Vec<String> = cases
        .iter()
        .map(|(text, value)| format!("break inspect if ({text}) == {value} print {text}"))
        .collect();
    for build in [C_BUILDS[0], C_BUILDS[3]] {
        let run = values_in(build, &probes.iter().map(String::as_str).collect::<Vec<_>>());
        for (probe, (text, value)) in (1..).zip(&cases) {
            assert_eq!(run.column(probe, "/values"), json!([{*text: value}]), "{build:?}");
        }
    }
}

#[test]
fn what_cannot_be_read_is_never_compared_as_zero_or_empty() {
    let run = values_in(
        Build::GCC,
        &[
            "break inspect if all->wild == \"\"",
            "break inspect if *all->nothing == 0",
            "break inspect if 1 / (counter + 7)",
            "count inspect by all->wild",
        ],
    );
    assert!(run.of("hit").is_empty());
    assert_eq!([1, 2, 3, 4].map(|probe| run.lost(probe)), [1; 4]);
    assert_eq!(run.counts(4), json!([]));
}

#[test]
fn pointers_are_followed_to_the_set_depth_and_cycles_are_marked() {
    let node = |value, next| json!({"*": {"value": value, "next": next}});
    let run = values_in(
        Build::GCC,
        &["break walk", "set depth 9", "break walk", "set depth 0", "break walk"],
    );
    assert_eq!(run.column(1, "/values/list")[1], node(1, node(2, json!("ptr"))));
    assert_eq!(
        run.column(2, "/values/list"),
        json!([node(1, node(2, json!("cycle"))), node(1, node(2, node(3, node(4, Value::Null))))])
    );
    assert_eq!(run.column(3, "/values/list"), json!(["ptr", "ptr"]));
}

#[test]
fn strings_and_arrays_are_cut_at_the_limits_and_say_so() {
    let run = values_in(
        Build::GCC,
        &[
            "set string-size 4",
            "set elements 3",
            "break greet",
            "break inspect print many, many[297]@3, all->grid[0][0]@all->corners[0].y",
        ],
    );
    assert_eq!(run.column(1, "/values/text"), json!([{"$partial": "xxxx"}, "edge", ""]));
    assert_eq!(
        run.column(2, "/values"),
        json!([{"many": {"$partial": [0, 1, 2], "$len": 300}, "many[297]@3": [297, 298, 299], "all->grid[0][0]@all->corners[0].y": [1, 2]}])
    );
}

#[test]
fn locals_are_those_in_scope_at_the_line() {
    let (in_loop, after) = (
        format!("break {}", line_of("values.c", "loop")),
        format!("break {}", line_of("values.c", "after")),
    );
    for build in C_BUILDS {
        let run = values_in(build, &[&in_loop, &after]);
        assert_eq!(run.column(1, "/values/i"), json!([0, 1, 2]), "{build:?}");
        if !build.is_optimized() {
            assert_eq!(run.column(1, "/values/square"), json!([0, 1, 4]), "{build:?}");
        }
        let [values] = &run.column(2, "/values").as_array().unwrap().clone()[..] else {
            panic!("{build:?}: {run:#?}")
        };
        assert_eq!((&values["buffer"], &values["i"]), (&json!("stack"), &Value::Null), "{build:?}");
        assert_unless_optimized_out(build, &values["sum"], json!(10));
        assert!(values["late"]["$unavailable"].is_string(), "{build:?}: {values}");
        if !build.is_optimized() {
            assert_eq!(
                (&values["calls"], &values["sized"], &values["where"]),
                (&json!(1), &json!([0, 1, 4]), &json!({"x": 3, "y": 4})),
                "{build:?}"
            );
        }
    }
}

#[test]
fn every_inlined_copy_is_probed() {
    for build in C_BUILDS {
        let run = launch(
            &build.of("values.c"),
            &[],
            &["break scaled print value, factor"],
            &["hit 1", "up"],
        );
        assert_contains(&run.messages(), "2 sites, 2 of them inlined");
        let seen: Vec<_> = run.hits(1)[..2].iter().map(|hit| &hit["values"]).collect();
        for call in [json!({"value": 10, "factor": 3}), json!({"value": 3, "factor": 5})] {
            assert!(seen.contains(&&call), "{build:?}: {seen:?}");
        }
        assert_contains(&run.messages(), "#1 locals (");
    }
}

#[test]
fn a_value_that_only_the_entry_had_is_still_read_and_compared() {
    let line = line_of("values.c", "forgot");
    for build in [C_BUILDS[1], C_BUILDS[3]] {
        let run = values_in(
            build,
            &[
                &format!("info scope {line}"),
                &format!("break {line} if first == 21 print first, second"),
            ],
        );
        assert_contains(&run.messages(), "from the function's entry");
        assert_eq!(run.column(1, "/values"), json!([{"first": 21, "second": 31}]), "{build:?}");
    }
}

#[test]
fn dprintf_formats_as_c_does() {
    let format = r#"dprintf inspect,"%5d|%-4u|%#x|%c|%.3s|%s|%.2f|%g|%e|%ld|%%|%d\n",counter,all->byte,255,all->letter,motto,all->nothing,all->precise,all->ratio,all->precise,all->flags.wide,*all->wild"#;
    let run = values_in(Build::GCC, &[format]);
    assert_eq!(
        run.column(1, "/message"),
        json!([
            "   -7|200 |0xff|A|kee|(null)|-2.50|0.1|-2.500000e+00|549755813888|%|<unreadable 0x10>\n"
        ])
    );
}

#[test]
fn a_probe_that_would_be_too_large_captures_less_and_says_so() {
    let probe = format!("break {}", line_of("crowded.c", "full"));
    let run = launch(&C_BUILDS[0].of("crowded.c"), &[], &[&probe], &[]);
    assert_contains(&run.messages(), "To fit in the kernel");
    assert_eq!(run.column(1, "/values/title"), json!(["many"]));
}
