//! Turns Starlark's errors into text that says where and why.
//!
//! Source lines are left out: they were adapted, and they may hold credentials.

use std::fmt::Write;

use anyhow::anyhow;
use starlark::codemap::FileSpan;
use starlark::eval::Evaluator;
use starlark::{Error, ErrorKind};

use crate::byte_text;
use crate::failure::reword;
use crate::redact::redact;

/// Frames shown of a longer stack.
const MAX_FRAMES: usize = 30;

/// What adapted source calls starts so. A line that has it has lost its columns.
const ADAPTER_PREFIX: &str = "_bazel_";

const TOP_LEVEL: &str = "the top level";

/// Files are parsed under their label. People know those of the workspace by their path.
pub(super) fn display_name(file: &str) -> String {
    file.strip_prefix("@@//")
        .map_or_else(|| file.to_owned(), |label| label.trim_start_matches(':').replacen(':', "/", 1))
}

pub(super) fn location(span: &FileSpan) -> String {
    format!("{}:{}", display_name(span.filename()), span.resolve_span().begin.line + 1)
}

/// Where the running built-in function was called.
pub(super) fn call_site(eval: &Evaluator) -> String {
    eval.call_stack_top_location().map_or_else(|| "<built-in>".to_owned(), |span| location(&span))
}

pub(super) fn render(error: Error) -> anyhow::Error {
    let mut text = match error.kind() {
        // The crate keeps the type of this error to itself.
        ErrorKind::Other(cause) if cause.to_string().starts_with("Heap memory limit") => {
            "its values take too much memory; if that is right, raise --max_starlark_memory".to_owned()
        }
        // Our own functions speak UTF-8, and the crate quotes Starlark's bytes.
        ErrorKind::Native(cause) | ErrorKind::Other(cause) => format!("{cause:#}"),
        ErrorKind::StackOverflow(_) => "calls nest too deeply; Starlark does not allow recursion".to_owned(),
        _ => byte_text::readable(&error.without_diagnostic().to_string()),
    };
    let message = text.clone();
    let mut callers = Vec::new();
    let mut function = TOP_LEVEL;
    for frame in &error.call_stack().frames {
        callers.extend(frame.location.iter().map(|span| (location(span), function)));
        function = frame.name.rsplit('.').next().unwrap_or(&frame.name);
    }
    if let Some(span) = error.span() {
        let mut place = location(span);
        if callers.last().is_none_or(|(last, _)| *last != place) {
            callers.push((place.clone(), function));
        }
        let start = span.resolve_span().begin;
        if matches!(error.kind(), ErrorKind::Parser(_))
            && !span.file.source_line(start.line).contains(ADAPTER_PREFIX)
        {
            _ = write!(place, ":{}", start.column + 1);
        }
        text = format!("{place}: {text}");
    }
    callers.dedup();
    if callers.iter().any(|(_, function)| *function != TOP_LEVEL) {
        for (place, function) in callers.iter().rev().take(MAX_FRAMES) {
            _ = write!(text, "\n    at {place}, in {function}");
        }
    }
    let cause = match error.into_kind() {
        ErrorKind::Native(cause) | ErrorKind::Other(cause) => cause,
        _ => anyhow!(message),
    };
    reword(redact(&text), cause)
}
