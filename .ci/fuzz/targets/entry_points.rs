#![no_main]

libfuzzer_sys::fuzz_target!(|text: &str| mochi::fuzz::entry_points(text));
