//! Whether a package's `os`, `cpu` and `libc` admit this machine.

use std::sync::LazyLock;

use serde_json::Value;

use super::lockfile::Entry;

/// In Node's words.
pub(super) fn os() -> &'static str {
    match std::env::consts::OS {
        "macos" => "darwin",
        "windows" => "win32",
        "solaris" | "illumos" => "sunos",
        other => other,
    }
}

pub(super) fn cpu() -> &'static str {
    match std::env::consts::ARCH {
        "x86_64" => "x64",
        "x86" => "ia32",
        "aarch64" => "arm64",
        "powerpc64" => "ppc64",
        "loongarch64" => "loong64",
        other => other,
    }
}

/// The system's C library, told from `ldd` as npm tells it: ours may be linked statically.
static LIBC: LazyLock<Option<&str>> = LazyLock::new(|| {
    let ldd = String::from_utf8_lossy(&std::fs::read("/usr/bin/ldd").unwrap_or_default()).into_owned();
    let is_musl = ldd.contains("musl") || (!ldd.contains("GNU C Library") && cfg!(target_env = "musl"));
    (os() == "linux").then_some(if is_musl { "musl" } else { "glibc" })
});

pub(super) fn is_supported(entry: &Entry) -> bool {
    admits(&entry.os, os())
        && admits(&entry.cpu, cpu())
        && (entry.libc.is_null() || LIBC.is_some_and(|libc| admits(&entry.libc, libc)))
}

fn admits(list: &Value, ours: &str) -> bool {
    let words: Vec<_> =
        list.as_array().map_or(std::slice::from_ref(list), Vec::as_slice).iter().filter_map(Value::as_str).collect();
    let (refused, named): (Vec<&str>, Vec<&str>) = words.iter().partition(|word| word.starts_with('!'));
    words == ["any"] || (!refused.iter().any(|word| &word[1..] == ours) && (named.is_empty() || named.contains(&ours)))
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    #[test]
    fn lists_mean_what_they_do_to_npm() {
        for list in [json!(null), json!([]), json!("linux"), json!(["any"]), json!(["!win32"]), json!(["aix", "linux"])]
        {
            assert!(super::admits(&list, "linux"), "{list}");
        }
        for list in [json!("aix"), json!(["!linux"]), json!(["linux", "!linux"]), json!(["!aix", "win32"])] {
            assert!(!super::admits(&list, "linux"), "{list}");
        }
    }
}
