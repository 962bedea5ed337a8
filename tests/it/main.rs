//! Runs the `mochi` binary as a user would: real processes, real signals and real mounts.

#![cfg(target_os = "linux")]
#![allow(clippy::unwrap_used, unreachable_pub)]

/// Ends the test, visibly, on a machine that lacks something.
macro_rules! needs {
    ($($what:literal),+) => {
        if !($(crate::support::has($what))&&+) {
            return;
        }
    };
}

/// Checks that a text holds each of the parts.
macro_rules! assert_says {
    ($text:expr, $($part:expr),+) => {{
        let text = $text.to_string();
        $(assert!(text.contains(&$part.to_string()), "no `{}` in:\n{text}", $part);)+
    }};
}

mod action;
mod archives;
mod cache;
mod cases;
mod chaos;
mod codes;
mod daemon;
mod damage;
mod deleting;
mod doctor;
mod eager;
mod edits;
mod follow;
mod healing;
mod install;
mod keeping;
mod like_a_folder;
mod like_npm;
mod like_others;
mod like_pnpm;
mod like_tools;
mod limits;
mod link_folders;
mod measuring;
mod model;
mod network;
mod npm;
mod npm_commands;
mod operations;
mod outages;
mod packs;
mod pieces;
mod pkg;
mod plans;
mod prefetch;
mod publish;
mod python;
mod real;
mod released;
mod reporting;
mod revival;
mod run;
mod s3;
mod scripts;
mod settings;
mod sources;
mod succession;
mod support;
mod tool_flags;
mod upgrade;
mod users;
mod waiting;
mod webapp;
mod workspaces;
mod writing;
