//! Starts the downloads of a module's patches and overlay along with that of its archive.
//!
//! The built-in rules ask for them only once the archive is unpacked, and Bazel's own for one patch after another.
//! Such a rule then joins the transfer, or finds the file in the cache. A failure counts only when it asks.

use super::Recipe;
use super::bazel_rules::is_download_rule;
use crate::download::{Download, Downloader, Request};
use crate::interp::{AttrValue, Attributes};

/// Starts the downloads of a built-in rule's remote patches and overlay files that have a checksum, unless the rule has
/// `netrc` or `auth_patterns`. Each is cancelled if it is dropped before it ends.
pub(super) fn start(downloader: &Downloader, recipe: &Recipe) -> Vec<Download> {
    let attributes = &recipe.attributes;
    let chooses_logins = ["netrc", "auth_patterns"].iter().any(|name| attributes.contains_key(*name));
    if !is_download_rule(&recipe.definition.spec.rule) || chooses_logins {
        return Vec::new();
    }
    let overlay = entries(attributes, "remote_file_urls").filter_map(|(path, urls)| {
        let (_, integrity) =
            entries(attributes, "remote_file_integrity").find(|(other, _)| *other == path)?;
        Some((urls, integrity))
    });
    let start = |(urls, integrity)| {
        downloader.start_early(Request {
            job: recipe.name.to_string(),
            urls: texts(urls),
            checksum: Some(texts(integrity).pop()?.parse().ok()?),
            canonical_id: attributes.get("canonical_id").and_then(|id| texts(id).pop()).unwrap_or_default(),
            ..Request::default()
        })
    };
    entries(attributes, "remote_patches").chain(overlay).filter_map(start).collect()
}

/// Lists the entries of the dictionary attribute `name`, if there is one.
fn entries<'a>(
    attributes: &'a Attributes,
    name: &str,
) -> impl Iterator<Item = (&'a AttrValue, &'a AttrValue)> {
    let entries = match attributes.get(name) {
        Some(AttrValue::Dict(entries)) => &entries[..],
        _ => &[],
    };
    entries.iter().map(|(key, value)| (key, value))
}

/// Lists every string in an attribute's value.
fn texts(value: &AttrValue) -> Vec<String> {
    let mut texts = Vec::new();
    value.each_text(&mut |text| texts.push(crate::byte_text::readable(text.as_wide())));
    texts
}
