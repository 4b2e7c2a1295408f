//! The parser, the pass list and the invariants, judged without any of core's own logic.
//!
//! The kernel tests share `frames`, `rules`, `script` and `traffic`.

mod checksum;
mod crossing;
mod download;
mod frames;
mod host;
mod judge;
mod pace;
mod parser;
mod pass_list;
mod properties;
mod recovery;
mod rules;
mod script;
mod traffic;
mod turns;
