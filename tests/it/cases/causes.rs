//! Refuses a case that expects a failure and does not name its cause, since any other failure would pass it too.

pub const FAILS: &str = "fails";
pub const USAGE_ERROR: &str = "usage error";

/// The steps that replace the messages that `mentions` searches.
const COMMANDS: [&str; 4] = ["fetch", "attempt", "repofetch", "bazel"];

pub fn is_failure(line: &str) -> bool {
    [FAILS, USAGE_ERROR].contains(&line)
}

#[track_caller]
pub fn assert_failures_name_their_causes(id: &str, transcript: &[String]) {
    let steps = failures_without_cause(transcript);
    assert!(steps.is_empty(), "{id}: name the cause with a `mentions` step that says yes, after {steps:?}");
}

/// Returns each step that fails with no `mentions` that says yes between it and the next command.
fn failures_without_cause(transcript: &[String]) -> Vec<&str> {
    let mut steps = Vec::new();
    let mut awaits_cause = None;
    for (step, answer) in transcript.iter().zip(transcript.iter().skip(1)) {
        let Some(verb) = step.strip_prefix("$ ").and_then(|step| step.split(' ').next()) else { continue };
        if COMMANDS.contains(&verb) {
            steps.extend(awaits_cause.take());
            if is_failure(answer) {
                awaits_cause = Some(step.as_str());
            }
        } else if verb == "mentions" && answer == "yes" {
            awaits_cause = None;
        }
    }
    steps.extend(awaits_cause);
    steps
}

#[test]
fn only_a_mention_that_holds_before_the_next_command_names_a_cause() {
    let transcript = [
        ["$ fetch @named", FAILS],
        ["$ requests", "none"],
        ["$ mentions 404", "yes"],
        ["$ fetch @denied", FAILS],
        ["$ mentions 404", "no"],
        ["$ attempt @late", FAILS],
        ["$ attempt @fine", "succeeds"],
        ["$ mentions 404", "yes"],
        ["$ repofetch last", USAGE_ERROR],
    ];
    let transcript: Vec<_> = transcript.into_iter().flatten().map(str::to_owned).collect();
    assert_eq!(
        failures_without_cause(&transcript),
        ["$ fetch @denied", "$ attempt @late", "$ repofetch last"]
    );
}
