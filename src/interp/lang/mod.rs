//! The language as Bazel has it: core functions, and the value types that `.bzl` files use.

pub(super) mod adapters;
mod depset;
mod format;
mod inert;
mod json;
mod label;
mod limits;
mod methods;
mod numbers;
pub(super) mod operators;
mod order;
mod output;
mod probing;
mod proto;
mod provider;
mod repr;
mod sequences;
mod set;
mod structs;

use starlark::environment::GlobalsBuilder;

pub(super) use depset::Depset;
pub(super) use inert::Inert;
pub(super) use json::{encode as to_json_text, from_json};
pub(super) use label::{LabelValue, label_from_caller};
pub(super) use limits::{MAX_VALUE_DEPTH, is_shallow, items};
pub(super) use structs::{FrozenStruct, Struct, namespace};

/// What every kind of file has.
pub(super) fn core_globals() -> GlobalsBuilder {
    GlobalsBuilder::standard()
        .with(adapters::functions)
        .with(numbers::functions)
        .with(operators::register)
        .with(order::functions)
        .with(output::functions)
        .with(probing::functions)
        .with(sequences::functions)
        .with(set::functions)
}

/// What `.bzl` files have besides, apart from the API of repositories.
pub(super) fn library(globals: &mut GlobalsBuilder) {
    depset::functions(globals);
    inert::register(globals);
    label::functions(globals);
    provider::functions(globals);
    structs::functions(globals);
    namespace(globals, "json", json::functions);
    namespace(globals, "proto", proto::functions);
}
