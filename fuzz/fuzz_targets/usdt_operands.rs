#![no_main]

libfuzzer_sys::fuzz_target!(|text: &str| nsdb_dwarf::fuzzing::usdt_operands(text));
