#![no_main]

use nsdb_commands::bcc::{parse_argdist, parse_stackcount, parse_trace};

libfuzzer_sys::fuzz_target!(|text: &str| {
    let _ = (parse_trace(text), parse_argdist(text));
    let _ = (parse_stackcount(text, false), parse_stackcount(text, true));
});
