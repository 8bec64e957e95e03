//! Tells what Bazel will find done, and why not the rest.

use std::fmt::Write;
use std::sync::Arc;

use serde_json::{Value, json};

use super::summary::write_section;
use super::values::counted;
use crate::bazel::{Availability, BazelLocation, Obstacle};
use crate::installation::Installation;
use crate::ops::hand_over::Handed;

pub(super) fn write_summary(text: &mut String, handed: &Handed, in_full: bool) -> std::fmt::Result {
    let bazel = handed.bazel.as_ref().map_or_else(|| "Bazel".to_owned(), |bazel| name_of(bazel));
    match &handed.deliveries {
        Err(obstacle) => {
            writeln!(text, "  {bazel} gets only the downloads, and will run every rule: {obstacle}")?
        }
        Ok(all) => {
            let total = counted(all.len(), "repository", "repositories");
            writeln!(text, "  {bazel} will find {} of {total} done", handed.done().len())?;
            let left = left(handed);
            write_section(text, "It will fetch", left.iter().map(|(name, why)| (&**name, &**why)), in_full)?;
        }
    }
    if let Some(directory) = &handed.contents_in_workspace {
        writeln!(
            text,
            "  {bazel} will refuse to start, as its contents cache {} is inside the workspace. In .bazelrc, set \
             --repo_contents_cache to a directory outside it, or to nothing",
            directory.display()
        )?;
    }
    Ok(())
}

pub(super) fn to_json(handed: &Handed) -> Value {
    let done = handed
        .done()
        .into_iter()
        .map(|(name, place)| json!({ "name": name.to_string(), "place": place_key(place) }));
    let left = left(handed).into_iter().map(|(name, reason)| json!({ "name": name, "reason": reason }));
    let mut json = found_json(handed.bazel.as_deref());
    json["reason"] = handed.deliveries.as_ref().err().map(Obstacle::to_string).into();
    json["done"] = done.collect();
    json["left"] = left.collect();
    json
}

/// For one repository: a sentence, and the same as JSON.
pub(super) fn describe_availability(
    bazel: Option<&Arc<Installation>>,
    availability: &Result<Availability, Obstacle>,
) -> (String, Value) {
    let who = bazel.map_or_else(
        || "Bazel".to_owned(),
        |bazel| format!("{} ({})", name_of(bazel), bazel.program.display()),
    );
    let words = |place| place_key(place).replace('_', " ");
    let (text, place) = match *availability {
        Ok(Availability::Has(place)) => (format!("{who} has it in its {}.", words(place)), Some(place)),
        Ok(Availability::Lacks(Some(place))) => (
            format!("{who} does not have it yet; `repofetch prewarm` puts it in its {}.", words(place)),
            Some(place),
        ),
        Ok(Availability::Lacks(None)) => (format!("{who} does not have it yet."), None),
        Err(ref obstacle) => (format!("{who} is not given it: {obstacle}."), None),
    };
    let mut json = found_json(bazel.map(|bazel| &**bazel));
    json["has_it"] = matches!(availability, Ok(Availability::Has(_))).into();
    json["place"] = place.map(place_key).into();
    json["reason"] = availability.as_ref().err().map(Obstacle::to_string).into();
    (text, json)
}

fn found_json(bazel: Option<&Installation>) -> Value {
    json!({
        "program": bazel.map(|bazel| bazel.program.to_string_lossy()),
        "release": bazel.map(|bazel| bazel.release.to_string()),
    })
}

fn name_of(bazel: &Installation) -> String {
    format!("Bazel {}", bazel.release.without_build_note())
}

fn place_key(place: BazelLocation) -> &'static str {
    match place {
        BazelLocation::ContentsCache => "contents_cache",
        BazelLocation::OutputBase => "output_base",
    }
}

fn left(handed: &Handed) -> Vec<(String, String)> {
    let all = handed.deliveries.iter().flatten();
    all.filter_map(|(name, one)| Some((name.to_string(), one.result.as_ref().err()?.to_string()))).collect()
}
