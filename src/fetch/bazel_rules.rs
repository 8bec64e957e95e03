//! What the download rules of a real Bazel promise. Their text is not ours, so we judge by what they did:
//! those of Bazel 7 cannot say that they are reproducible, and later ones say so of any `commit`.

use crate::gate::Promise;
use crate::inputs::Input;
use crate::interp::{AttrValue, Attributes, Symbol, Trace};

const PACKAGE: &str = "tools/build_defs/repo";

/// Whether a rule is one of those in `@bazel_tools//tools/build_defs/repo`, in Bazel's text or in ours.
pub(super) fn is_download_rule(rule: &Symbol) -> bool {
    rule.file.repo().is_ok_and(|repo| repo.is_bazel_tools()) && rule.file.package() == PACKAGE
}

/// Marks the run of a rule from Bazel's `http.bzl`, `jvm.bzl` or `git.bzl` as reproducible exactly if checksums or a
/// full commit hash pinned all that it fetched. The platform is dropped from its recorded inputs unless it can shape
/// the tree. The trace of any other rule is left alone.
pub(super) fn set_promise(rule: &Symbol, attributes: &Attributes, trace: &mut Trace) {
    if !is_download_rule(rule) {
        return;
    }
    let is_pinned = trace.downloads.iter().all(|download| download.pinned)
        && match rule.file.name() {
            "http.bzl" | "jvm.bzl" => true,
            "git.bzl" => {
                matches!(attributes.get("commit"), Some(AttrValue::Text(text)) if is_hash(text.as_wide()))
            }
            _ => return,
        };
    let promise = &mut trace.evidence.promise;
    if is_pinned {
        *promise = Promise::Reproducible;
    } else if *promise == Promise::Reproducible {
        *promise = Promise::Needs("a checksum for each download, and a commit's full hash".to_owned());
    }
    // They ask for the system only to find the netrc file, and to choose among commands.
    let has_windows_commands =
        matches!(attributes.get("patch_cmds_win"), Some(AttrValue::List(all)) if !all.is_empty());
    if !trace.has_run_programs && !has_windows_commands {
        trace.inputs.retain(|recorded| recorded.input != Input::Platform);
    }
}

/// Whether the text is a full git commit hash, in SHA-1 or SHA-256.
fn is_hash(text: &str) -> bool {
    matches!(text.len(), 40 | 64) && text.bytes().all(|byte| byte.is_ascii_hexdigit())
}
