#![no_main]

libfuzzer_sys::fuzz_target!(|line: &str| {
    if let Err(error) = nsdb_commands::parse_command(line, &|name| name.ends_with("_t")) {
        assert!(line.get(error.span.start..error.span.end.min(line.len())).is_some());
    }
});
