//! Lets a test ask a debug build for a fault, by naming the fault in the variable `MOCHI_FAULT`.

/// Whether a test has asked for this fault. A release build never has one.
pub(super) fn is_faulty(fault: &str) -> bool {
    cfg!(debug_assertions) && std::env::var_os("MOCHI_FAULT").is_some_and(|asked| asked == fault)
}
