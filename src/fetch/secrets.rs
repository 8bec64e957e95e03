//! Keeps what looks like a secret out of the attributes that are shown to people. The cache relies on the gate instead.

use super::Session;
use crate::interp::AttrValue;
use crate::redact::redact;

const HIDDEN: &str = "***";

/// A shorter value of a variable turns up in attributes by chance, and is no secret.
const SHORTEST_SECRET: usize = 6;

/// These words suggest a secret in the name of an attribute, of a dictionary's entry or of a variable.
const SECRET_NAMES: [&str; 9] =
    ["auth", "cookie", "credential", "header", "key", "login", "pass", "secret", "token"];
/// These words suggest a secret in any text, such as a command line.
const SECRET_TEXTS: [&str; 6] = ["authorization:", "bearer ", "password", "private key", "secret=", "token="];

/// The values of variables that may have found their way into attributes.
pub(crate) struct Secrets(Vec<String>);

impl Secrets {
    /// Collects the values of the variables that any extension has read so far, and of those whose names suggest a
    /// secret. Values shorter than [`SHORTEST_SECRET`] bytes are left out.
    pub(crate) fn of(session: &Session) -> Self {
        let (environment, extensions) = (session.environment(), session.extensions());
        let suspect =
            environment.variables.iter().filter(|(name, _)| mentions(&name.to_string_lossy(), &SECRET_NAMES));
        let read = extensions.iter().flat_map(|extension| extension.result.provenance.variables());
        let values = suspect
            .map(|(_, value)| value.as_os_str())
            .chain(read.filter_map(|name| environment.variable(&name)));
        let long = values.filter(|value| value.len() >= SHORTEST_SECRET);
        Self(long.map(|value| value.to_string_lossy().into_owned()).collect())
    }

    /// Returns the value of the attribute `name`, with `***` in place of all that may be a secret.
    pub(crate) fn hide(&self, name: &str, value: &AttrValue) -> AttrValue {
        match value {
            AttrValue::Text(text) => {
                let text = redact(&text.to_string());
                if mentions(name, &SECRET_NAMES) || mentions(&text.replace("=***", ""), &SECRET_TEXTS) {
                    return HIDDEN.into();
                }
                self.0.iter().fold(text, |text, secret| text.replace(secret, HIDDEN)).as_str().into()
            }
            AttrValue::List(items) => items.iter().map(|item| self.hide(name, item)).collect(),
            AttrValue::Dict(entries) => {
                let entry =
                    |(key, item): &(_, _)| (self.hide("", key), self.hide(&format!("{name} {key}"), item));
                AttrValue::Dict(entries.iter().map(entry).collect())
            }
            AttrValue::None | AttrValue::Bool(_) | AttrValue::Int(_) | AttrValue::Label(_) => value.clone(),
        }
    }
}

/// Whether the text holds any of the words, in any case.
fn mentions(text: &str, words: &[&str]) -> bool {
    let text = text.to_lowercase();
    words.iter().any(|word| text.contains(word))
}
