//! Names that could mean several things.

use nsdb_tests::*;
use serde_json::json;

const GXX: Build = Build("g++ -g -O2");

/// What commands say of a program that is not run.
fn said(build: Build, source: &str, commands: &[&str]) -> String {
    batch(nsdb(), commands, &[build.of(source).to_str().unwrap()]).messages()
}

#[test]
fn a_variable_that_is_out_of_scope_is_not_taken_for_anything_else() {
    for (command, why) in [
        ("break stride print sleep", "not in scope here"),
        ("break stride print time", "there is no `time`"),
        ("break stride print end", "there is no `end`"),
        ("count stride if link", "this is a function"),
        ("count stride if link > 2", "this is a function"),
        ("count stride if size == link", "this is a function"),
        ("count stride by link", "this is a function"),
        ("hist stride link", "this is a function"),
        (r#"dprintf stride, "%d", link"#, "this is a function"),
    ] {
        assert_contains(&said(GXX, "names.cpp", &[command]), why);
    }
    let probes = ["count stride if next != stride && $arg3 != link && $rip < stride + 4096"];
    assert_eq!(launch(&GXX.of("names.cpp"), &[], &probes, &[]).counts(1), json!([[3]]));
}

#[test]
fn an_enum_constant_is_that_of_the_enum_beside_it_or_is_ambiguous() {
    let run = launch(&GXX.of("names.cpp"), &[], &["count stride if task == Ready"], &[]);
    assert_eq!(run.counts(1), json!([[3]]));
    assert_contains(&said(GXX, "names.cpp", &["print Ready"]), "`Ready` is ambiguous");
}

#[test]
fn a_listing_of_symbols_has_each_overload_and_no_fragment() {
    let bare = Build("g++ -O2");
    let overloads = said(bare, "names.cpp", &["info functions ^scale$"]);
    assert_contains(&overloads, "scale(int)");
    assert_contains(&overloads, "scale(char const*)");
    let symbols = tool(clean_command("nm").arg(bare.of("names.cpp")));
    assert_contains(&symbols, "stride.cold");
    let entry = symbols.lines().find_map(|line| line.strip_suffix(" T stride")).unwrap();
    let listing = said(bare, "names.cpp", &["info functions ^stride$"]);
    assert_contains(&listing, entry.trim_start_matches('0'));
    assert_eq!(listing.matches("0x").count(), 1, "{listing}");
}

#[test]
fn the_definition_of_a_rust_enum_names_the_fields_of_its_variants() {
    let definition = said(crate::languages::RUST_BUILDS[0], "languages.rs", &["ptype Event"]);
    assert_contains(&definition, "Move(i8, i8),");
    assert_contains(&definition, "Resize { width: u16, height: u16 },");
}

#[test]
fn minus_one_is_in_no_symbol() {
    let run = launch(&GXX.of("names.cpp"), &[], &["tbreak stride print sym(-1L)"], &[]);
    assert_eq!(run.hits(1)[0]["values"]["sym(-1L)"], json!({"$ptr": "0xffffffffffffffff"}));
}

#[test]
fn a_full_name_beats_a_suffix_and_the_other_meaning_is_named() {
    let probes = ["count read", "count write if $arg3 == 0", "count index", "count Mailbox::write"];
    let run = launch(&GXX.of("names.cpp"), &[], &probes, &[]);
    let counts = [1, 2, 3, 4].map(|probe| run.counts(probe)[0][0].clone());
    assert_eq!(counts, [3, 3, 1, 1]);
    assert_contains(&run.messages(), "it is also the end of Mailbox::write");
    assert_contains(&run.messages(), "`index` is taken as Mailbox::index; `libc:index` is another");
}

#[test]
fn a_folded_function_names_its_twin() {
    let linked =
        Build("clang -g -O1 -ffunction-sections -fuse-ld=lld -Wl,--icf=all").of("folded.c");
    for program in [linked, Build("rustc -g -O").of("folded.rs")] {
        for (probe, twin) in [("count pages", "frames"), ("break frames", "pages")] {
            let run = launch(&program, &[], &[probe], &[]);
            assert_contains(&run.messages(), &format!("folded with {twin}"));
        }
    }
}
