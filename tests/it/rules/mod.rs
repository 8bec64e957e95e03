//! Rules of a user's own: the language, the context, what is recorded, and what is shared.

mod context;
mod errors;
mod invalidation;
mod language;
mod sharing;

use crate::support::{Workspace, read};

/// Runs `setup` in a rule, and checks the `repr` of each expression.
#[track_caller]
fn assert_values(workspace: &Workspace, setup: &str, cases: &[(&str, &str)]) {
    let reprs: String = cases.iter().map(|(expression, _)| format!("    repr({expression}),\n")).collect();
    workspace.rule("foo", &format!("{setup}\nctx.file('out', '\\n'.join([\n{reprs}]))"));
    let out = read(workspace.fetch("@foo").join("out"));
    let got: Vec<_> = cases.iter().map(|(expression, _)| *expression).zip(out.lines()).collect();
    assert_eq!(got, cases);
}

/// Fetches `@foo`, whose rule prints `RAN`, and says whether it did.
#[track_caller]
fn runs(workspace: &Workspace) -> bool {
    workspace.run(&["fetch", "@foo"]).succeeds().stderr.contains("RAN")
}
