//! A library with no terminal never prints, reads standard input or handles a signal.

use proc_macro2::TokenTree::{Group, Ident, Punct};

use crate::workspace::{Member, made_up, made_up_library};

const MACROS: [&str; 5] = ["print", "println", "eprint", "eprintln", "dbg"];
const STREAMS: [&str; 3] = ["stdin", "stdout", "stderr"];
/// Each stands for its family too, such as `signal-hook-registry` and `clap_complete`.
const CRATES: [&str; 5] = ["signal-hook", "reedline", "indicatif", "clap", "tokio"];

fn is_forbidden(dependency: &str) -> bool {
    let mut suffixes = CRATES.iter().filter_map(|name| dependency.strip_prefix(name));
    suffixes.any(|suffix| suffix.is_empty() || suffix.starts_with(['-', '_']))
}

pub fn check(member: &Member) -> Vec<String> {
    let forbidden = member.dependencies.iter().filter(|name| is_forbidden(name));
    let mut faults: Vec<_> =
        forbidden.map(|name| format!("{} depends on {name}", member.name)).collect();
    for module in member.product_modules() {
        module.each_token(|before, token, after| {
            let name = token.to_string();
            let is_macro = matches!(after, [Punct(bang), Group(_), ..] if bang.as_char() == '!');
            // `Command::stdin` takes an argument, and `Output::stdout` is a field.
            let is_stream = match (before, after) {
                ([.., Punct(dot)], _) if dot.as_char() == '.' => false,
                ([.., Ident(module), Punct(_), Punct(_)], _) if module == "io" => true,
                (_, [Group(arguments), ..]) => arguments.stream().is_empty(),
                (_, [Ident(keyword), ..]) => keyword == "as",
                _ => false,
            };
            if is_macro && MACROS.contains(&&*name) || is_stream && STREAMS.contains(&&*name) {
                faults.push(format!("{} uses {name}", module.place(token.span())));
            }
        });
    }
    faults
}

#[test]
fn printing_and_the_standard_streams_are_found() {
    for (body, name) in [
        ("print!(\"a\")", "print"),
        ("std::println!()", "println"),
        ("eprint!(\"a\")", "eprint"),
        ("run(|| eprintln!(\"a\"))", "eprintln"),
        ("assert!(dbg!(true))", "dbg"),
        ("writeln!(std::io::stderr(), \"a\")", "stderr"),
        ("stdin().lines()", "stdin"),
        ("out.unwrap_or_else(io::stdout)", "stdout"),
        ("use std::io::{stdout as out};", "stdout"),
    ] {
        let member = made_up_library(&format!("mod inner {{ fn f() {{ {body} }} }}"));
        assert_eq!(check(&member), [format!("toy/src/lib.rs:1 uses {name}")], "{body}");
    }
}

#[test]
fn the_crates_of_a_front_end_are_found_under_any_name() {
    let manifest = "
        [dependencies]
        clap_complete = '4'
        clapper = '1'
        runtime = { package = 'tokio', version = '1' }
        [target.'cfg(unix)'.dependencies]
        signal-hook = '0.3'
        [dev-dependencies]
        indicatif = '0.18'";
    let expected =
        ["clap_complete", "tokio", "signal-hook"].map(|name| format!("toy depends on {name}"));
    assert_eq!(check(&made_up(manifest, &[("src/lib.rs", "")])), expected);
}

#[test]
fn tests_examples_and_the_streams_of_a_child_are_allowed() {
    let library = "
        /// println!(\"{hit}\");
        fn f(print: u8) { if print != (1) { command.stdin(Stdio::null()).output().stdout; } }
        #[cfg(test)] mod tests { fn g() { dbg!(1); } }";
    let example = "fn main() { println!(); }";
    let member = made_up("", &[("src/lib.rs", library), ("examples/hit.rs", example)]);
    assert_eq!(check(&member), [""; 0]);
}
