//! The repositories that a `WORKSPACE` file or an extension defines by calling rules.

use std::cell::RefCell;
use std::fmt;
use std::sync::Arc;

use anyhow::{Context, Result, bail};
use indexmap::IndexMap;
use serde::{Deserialize, Serialize};
use starlark::eval::Evaluator;

use super::attributes::{AttrValue, Attributes};
use super::schema::Schema;
use super::scope::{Activity, Scope};
use super::traceback;
use crate::label::{Label, RepoName};

/// A global of a `.bzl` file: a rule or an extension.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct Symbol {
    pub(crate) file: Label,
    pub(crate) name: String,
}

impl Symbol {
    /// One of the rules in `@bazel_tools//tools/build_defs/repo`.
    pub(crate) fn builtin(file: &'static str, name: &str) -> Self {
        Self { file: Label::builtin("tools/build_defs/repo", file), name: name.to_owned() }
    }
}

impl fmt::Display for Symbol {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}%{}", self.file, self.name)
    }
}

/// A call of a repository rule, as it was written: labels may still be text.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct RepoSpec {
    pub(crate) rule: Symbol,
    /// Without `name`.
    pub(crate) attributes: Attributes,
    /// The file and line of the call.
    pub(crate) location: String,
    /// In `WORKSPACE`, what apparent names mean within the repository.
    #[serde(default, skip_serializing_if = "IndexMap::is_empty")]
    pub(crate) repo_mapping: IndexMap<String, RepoName>,
    /// The function that `WORKSPACE` called, unless that was the rule itself.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) within_macro: Option<Box<str>>,
}

impl RepoSpec {
    pub(crate) fn new(rule: Symbol, attributes: Attributes, location: String) -> Self {
        Self { rule, attributes, location, repo_mapping: IndexMap::new(), within_macro: None }
    }

    /// Returns what Bazel adds to the call of the repository `name`.
    pub(crate) fn added_attributes(&self, name: &str) -> impl Iterator<Item = (String, AttrValue)> {
        self.within_macro.iter().flat_map(move |function| generator_attributes(name, function))
    }
}

#[derive(Default)]
pub(super) struct Definitions {
    pub(super) repos: IndexMap<String, Arc<RepoSpec>>,
    /// What `existing_rules` gives: each repository of `WORKSPACE` so far, with defaults filled in.
    pub(super) existing: IndexMap<String, Arc<Attributes>>,
}

impl Activity for RefCell<Definitions> {}

impl Definitions {
    /// Those of the `WORKSPACE` file, if that is what is being evaluated.
    pub(super) fn of_workspace<'e>(scope: &Scope<'e>) -> Option<&'e RefCell<Self>> {
        scope.activity().filter(|_| !scope.is_run())
    }
}

/// Handles a call of `rule`. Without a schema, the attributes are checked when it is fetched.
pub(super) fn define(
    rule: Symbol,
    schema: Option<&Schema>,
    mut attributes: Attributes,
    eval: &Evaluator,
) -> Result<()> {
    let Some(AttrValue::Text(name)) = attributes.shift_remove("name") else {
        bail!("{} needs a name, which must be a string", rule.name);
    };
    let name = name.to_string();
    check_repo_name(&name)?;
    let scope = Scope::of(eval)?;
    let Some(definitions) = scope.activity::<RefCell<Definitions>>() else {
        bail!("{} can be called only from a module extension or a WORKSPACE file", rule.name);
    };
    let mut definitions = definitions.borrow_mut();
    let is_workspace = !scope.is_run();
    if let Some(earlier) = definitions.repos.get(&name).filter(|_| !is_workspace) {
        bail!("this extension has already defined a repository named {name}, at {}", earlier.location);
    }
    let repo_mapping = match attributes.shift_remove("repo_mapping") {
        Some(mapping) if is_workspace => parse_mapping(&mapping)?,
        _ => IndexMap::new(),
    };
    let checked = schema.map(|schema| schema.check_unresolved(&attributes)).transpose();
    let checked = checked.with_context(|| format!("{} {name}", rule.name))?;
    let within_macro = is_workspace.then(|| outermost_macro(eval)).flatten();
    if is_workspace {
        let mut existing = Attributes::new();
        existing.extend(
            [("name", &name), ("kind", &rule.name)].map(|(key, text)| (key.into(), text.as_str().into())),
        );
        existing.extend(match schema.zip(checked) {
            Some((schema, checked)) => schema.with_defaults(&checked),
            None => attributes.clone(),
        });
        // Bazel computes these two if they are not given, and leaves out what it computes.
        existing
            .retain(|key, _| attributes.contains_key(key) || !["deprecation", "testonly"].contains(&&**key));
        if let Some(function) = &within_macro {
            existing.extend(generator_attributes(&name, function));
            existing.shift_remove("generator_location");
        }
        definitions.existing.insert(name.clone(), Arc::new(existing));
    }
    let spec =
        RepoSpec { rule, attributes, location: traceback::call_site(eval), repo_mapping, within_macro };
    definitions.repos.insert(name, Arc::new(spec));
    Ok(())
}

/// Bazel adds these to a call that `WORKSPACE` made through the macro `function`.
fn generator_attributes(name: &str, function: &str) -> [(String, AttrValue); 2] {
    [("generator_name".to_owned(), name.into()), ("generator_function".to_owned(), function.into())]
}

fn outermost_macro(eval: &Evaluator) -> Option<Box<str>> {
    let frames = eval.call_stack().frames;
    let (outermost, _rule) = (frames.first()?, frames.get(1)?);
    outermost.name.rsplit('.').next().map(Into::into)
}

/// Checks a name that a user gives to a repository.
pub(super) fn check_repo_name(name: &str) -> Result<()> {
    if name.starts_with(['-', '.'])
        || RepoName::has_separator(name)
        || !RepoName::new(name).is_ok_and(|name| !name.is_main())
    {
        bail!(
            "invalid repository name {name:?}: it may hold letters, digits, _, - and ., but not start with the last two"
        );
    }
    Ok(())
}

fn parse_mapping(mapping: &AttrValue) -> Result<IndexMap<String, RepoName>> {
    let name = |value: &AttrValue| match value {
        AttrValue::Text(text) => RepoName::new(text.as_wide().strip_prefix('@')?).ok(),
        _ => None,
    };
    let entries = match mapping {
        AttrValue::Dict(entries) => {
            entries.iter().map(|(from, to)| Some((name(from)?.into(), name(to)?))).collect()
        }
        AttrValue::None => Some(IndexMap::new()),
        _ => None,
    };
    entries.context(r#"repo_mapping must be a dict such as {"@old": "@new"}"#)
}
