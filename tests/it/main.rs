//! Tests that go through the binary, one module for each area.

mod archives;
mod patches;
mod serve;
mod support;
