//! What an extension says of its result, by `extension_metadata`.

use allocative::Allocative;
use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value as Json};
use starlark::starlark_simple_value;
use starlark::values::list_or_tuple::UnpackListOrTuple;
use starlark::values::{
    Heap, NoSerialize, ProvidesStaticType, StarlarkValue, UnpackValue, Value, starlark_value,
};

use crate::byte_text::readable;
use crate::interp::lang;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct ExtensionMetadata {
    pub(crate) is_reproducible: bool,
    /// What the root module should import, for `bazel mod tidy`.
    pub(crate) direct_deps: Option<DirectDeps>,
    pub(crate) direct_dev_deps: Option<DirectDeps>,
    /// What it wants to be told on its next run.
    pub(crate) facts: Map<String, Json>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum DirectDeps {
    All,
    Named(Vec<String>),
}

#[derive(Debug, ProvidesStaticType, NoSerialize, Allocative)]
pub(super) struct MetadataValue(#[allocative(skip)] pub(super) ExtensionMetadata);

starlark_simple_value!(MetadataValue);
display_as!(MetadataValue, "<extension_metadata>");

#[starlark_value(type = "extension_metadata")]
impl<'v> StarlarkValue<'v> for MetadataValue {}

impl DirectDeps {
    pub(super) fn from_starlark(value: Option<Value>) -> Result<Option<Self>> {
        let Some(value) = value.filter(|value| !value.is_none()) else { return Ok(None) };
        if value.unpack_str() == Some("all") {
            return Ok(Some(Self::All));
        }
        let names = UnpackListOrTuple::<&str>::unpack_value_opt(value)
            .context(r#"the root module's direct dependencies must be None, "all" or a list of strings"#)?;
        Ok(Some(Self::Named(names.into_iter().map(readable).collect())))
    }
}

pub(super) fn facts_from_starlark<'v>(value: Option<Value<'v>>, heap: Heap<'v>) -> Result<Map<String, Json>> {
    let Some(value) = value.filter(|value| !value.is_none()) else { return Ok(Map::new()) };
    serde_json::from_str(&readable(&lang::to_json_text(value, heap)?)).context("facts must be a dict")
}
