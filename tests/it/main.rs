//! Tests that go through the binary, one module for each area.

mod serve;
mod support;
