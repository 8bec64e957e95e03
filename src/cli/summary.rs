//! Lists of names in a summary, kept to a few lines.

use std::fmt::Write;

use indexmap::IndexMap;

use super::values::some_of;

/// Lists names under a heading, with one line for each reason unless it is to be `in_full`.
pub(super) fn write_section<'a>(
    text: &mut String,
    heading: &str,
    names_and_reasons: impl Iterator<Item = (&'a str, &'a str)>,
    in_full: bool,
) -> std::fmt::Result {
    const MAX_REASONS: usize = 8;
    let mut by_reason = IndexMap::<_, Vec<_>>::new();
    for (name, reason) in names_and_reasons {
        by_reason.entry((reason, in_full.then_some(name))).or_default().push(name);
    }
    if !by_reason.is_empty() {
        writeln!(text, "  {heading}:")?;
    }
    let shown = if in_full { by_reason.len() } else { MAX_REASONS };
    for ((reason, _), names) in by_reason.iter().take(shown) {
        writeln!(text, "    {}: {reason}", some_of(names))?;
    }
    if by_reason.len() > shown {
        let others = some_of(by_reason.values().skip(shown).flatten());
        writeln!(text, "    {others}: for other reasons, which --verbose and --json give")?;
    }
    Ok(())
}
