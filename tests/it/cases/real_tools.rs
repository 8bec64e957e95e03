//! Plays the cases again with the `@bazel_tools` of each real Bazel, which is what most users run. No Bazel starts.

use super::fetchers::{Fetcher, Repofetch};
use super::file::Case;
use super::player::Player;
use super::{AREAS, difference};
use crate::support::{Bazel, Release, Scratch, bazel_tests};

bazel_tests!(the_cases_give_the_same);
fn the_cases_give_the_same(bazel: &Bazel) {
    let only = std::env::var("REPOFETCH_CASES").unwrap_or_default();
    let (mut count, mut faults) = (0, Vec::new());
    for area in AREAS {
        for case in Case::read_all(area) {
            let id = format!("{area}/{}", case.name);
            if id.contains(&only) && is_about_tools(&case, bazel) {
                count += 1;
                faults.extend(fault(&case, bazel).map(|fault| format!("=== {id}\n{fault}")));
            }
        }
    }
    println!("played {count} cases");
    assert!(count > 0 && faults.is_empty(), "{} of {count} differ\n{}", faults.len(), faults.join("\n"));
}

/// A case is left out if it reaches no built-in rule, chooses its own Bazel, needs a later one, or is about our own rules.
fn is_about_tools(case: &Case, bazel: &Bazel) -> bool {
    let has = |text: &str| {
        let mut lines = case.header.iter().chain(case.files.iter().flat_map(|file| &file.lines));
        lines.any(|line| line.contains(text)) || case.files.iter().any(|file| file.path.contains(text))
    };
    let chooses_bazel =
        ["beside_bazel", "tools: bazel", "bazelversion", "bazeliskrc", "USE_BAZEL", "--bazel"]
            .into_iter()
            .any(has);
    let differs = case.field("own rules").is_some_and(|note| {
        note.split(' ')
            .take_while(|word| !word.starts_with('('))
            .any(|major| major == bazel.release.major.to_string())
    });
    let is_for_later_release =
        case.field("release").is_some_and(|name| Release::named(name).major > bazel.release.major);
    let has_workspace_file_only = !has("MODULE.bazel");
    ["bazel_tools", "bazel_dep", "_override", "local_repository"].into_iter().any(has)
        && !(chooses_bazel || differs || is_for_later_release || case.field("fails").is_some())
        && !(has_workspace_file_only && bazel.release.major >= 9)
}

/// The expected section may be another release's. Then our own rules, told this release, say what to expect.
fn fault(case: &Case, bazel: &Bazel) -> Option<String> {
    let play = |fetcher: fn(&Bazel, &Scratch) -> Repofetch| {
        let scratch = Scratch::new("case-");
        let fetcher = fetcher(bazel, &scratch);
        let mut player = Player::new(case, &fetcher as &dyn Fetcher, &scratch.path);
        (player.play(), player.messages)
    };
    let (real, messages) =
        play(|bazel, scratch| Repofetch::new(Some(bazel.release.clone()), &scratch.path).with(bazel));
    if real == case.expected {
        return None;
    }
    let expected = match case.field("release") {
        Some(release) if release == bazel.release.major.to_string() => case.expected.clone(),
        _ => play(|bazel, scratch| Repofetch::new(Some(bazel.release.clone()), &scratch.path)).0,
    };
    (real != expected).then(|| format!("{}{messages}", difference(&expected, &real)))
}
