//! Only modules under one named `arch` may name x86-64 or its registers.

use std::sync::LazyLock;

use proc_macro2::TokenTree;
use regex::Regex;
use syn::Lit;

use crate::workspace::{Member, made_up, made_up_library};

/// `r8` to `r10` are left out, since BPF has registers of those names.
static PROCESSOR: LazyLock<Regex> = LazyLock::new(|| {
    let names = "[re]([a-d]x|[sd]i|[sbi]p|flags)|r1[1-5]|r([89]|1[0-5])[dwb]|[xyz]mm[0-9]*\
        |[fg]s ?base|orig ax|x86|x87|x64|amd64|i[36]86|cpuid|xsave";
    Regex::new(&format!(r"\b({names})\b")).unwrap()
});

/// `returnRax` and `RETURN_RAX` both give `return rax`.
fn words(text: &str) -> String {
    let (mut words, mut previous) = (String::new(), ' ');
    for c in text.chars() {
        if c.is_uppercase() && (previous.is_lowercase() || previous.is_numeric()) {
            words.push(' ');
        }
        words.push(if c == '_' { ' ' } else { c.to_ascii_lowercase() });
        previous = c;
    }
    words
}

fn text_of(token: &TokenTree) -> Option<String> {
    let TokenTree::Literal(literal) = token else { return Some(token.to_string()) };
    match Lit::new(literal.clone()) {
        // A sentence of help may give `$rip` as an example.
        Lit::Str(text) if text.value().contains(' ') => Some(text.value().replace("$rip", "")),
        Lit::Str(text) => Some(text.value()),
        Lit::ByteStr(text) => Some(String::from_utf8_lossy(&text.value()).into()),
        Lit::CStr(text) => Some(text.value().to_string_lossy().into()),
        _ => None,
    }
}

pub fn check(member: &Member) -> Vec<String> {
    let mut faults = Vec::new();
    for module in member.product_modules().filter(|own| !own.path.contains(&"arch".into())) {
        module.each_token(|_, token, _| {
            let words = words(&text_of(token).unwrap_or_default());
            if let Some(name) = PROCESSOR.find(&words) {
                faults.push(format!("{} names {}", module.place(token.span()), name.as_str()));
            }
        });
    }
    faults
}

#[test]
fn the_processor_is_found_in_identifiers_and_strings() {
    for (source, name) in [
        ("const A: R = Register::RAX;", "rax"),
        ("fn saved_rbp() {}", "rbp"),
        ("struct CallerRspRule;", "rsp"),
        ("struct X86Decoder;", "x86"),
        ("const A: R = R12;", "r12"),
        ("fn f() { named(\"rip\"); }", "rip"),
        ("fn f() { named(\"$rip\"); }", "rip"),
        ("fn f() { format!(\"a\\nxmm0\"); }", "xmm0"),
        ("const A: &[u8] = b\"%eax\";", "eax"),
        ("const A: &str = \"/lib/x86_64-linux-gnu\";", "x86"),
        ("#[error(\"only x86-64\")] struct E;", "x86"),
        ("fn f() { __cpuid(1); }", "cpuid"),
        ("mod search { fn rdi() {} }", "rdi"),
    ] {
        let expected = format!("toy/src/lib.rs:1 names {name}");
        assert_eq!(check(&made_up_library(source)), [expected], "{source}");
    }
}

#[test]
fn arch_tests_comments_help_and_bpf_are_allowed() {
    let library = "
        mod arch { mod x86_64 { const RAX: u8 = 0; } }
        mod plan { mod arch { fn rsp() {} } }
        #[cfg(test)] mod tests { const RAX: u8 = 0; }
        /// As in `8@16(%rsp)`.
        fn strip_script(cpu_id: u8) { mov(R0, R8, R9, R10, \"r10\", 0x86); }
        const HELP: &str = \"$rip and the other registers\";";
    let member = made_up("", &[("src/lib.rs", library), ("tests/it.rs", "fn rax() {}")]);
    assert_eq!(check(&member), [""; 0]);
}
