//! Tests that go through the binary, one module for each area.

mod support;
