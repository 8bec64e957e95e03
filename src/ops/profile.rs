//! Writes what a run did as a trace in Chrome's format, which Perfetto opens.

use std::collections::HashMap;
use std::path::Path;

use anyhow::{Context, Result};
use serde_json::json;

use crate::tasks::Span;

/// Each repository, extension and `.bzl` file is a slice on the thread that worked on it.
pub(super) fn write_profile(path: &Path, spans: &[(&str, Span)]) -> Result<()> {
    let (start, mut threads) = (spans.iter().map(|(_, span)| span.started).min(), HashMap::new());
    let mut events =
        vec![json!({ "name": "process_name", "ph": "M", "pid": 1, "args": { "name": "repofetch" } })];
    for (category, span) in spans {
        let count = threads.len();
        events.push(json!({
            "name": span.name(),
            "cat": category,
            "ph": "X",
            "ts": start.map(|start| (span.started - start).as_micros() as u64),
            "dur": span.elapsed.as_micros() as u64,
            "pid": 1,
            "tid": *threads.entry(span.thread).or_insert(count),
            "args": {
                "own_seconds": span.own_time().as_secs_f64(),
                "waited_longest_for": span.longest_wait().as_ref().map(|other| other.name()),
            },
        }));
    }
    std::fs::write(path, serde_json::to_vec(&json!({ "traceEvents": events }))?)
        .with_context(|| format!("cannot write the profile {}", path.display()))
}
