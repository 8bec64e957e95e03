//! Keeps what may be a secret out of the attributes that are shown to people.

use super::Session;
use crate::download::redact;
use crate::inputs::Input;
use crate::interp::AttrValue;

const HIDDEN: &str = "***";

/// A shorter value of a variable turns up in attributes by chance, and is no secret.
pub(super) const SHORTEST_SECRET: usize = 6;

/// In the name of an attribute, a dictionary's entry or a variable.
const TELLING_NAMES: [&str; 9] =
    ["auth", "cookie", "credential", "header", "key", "login", "pass", "secret", "token"];
/// In any text, such as a command line.
const TELLING_TEXTS: [&str; 6] =
    ["authorization:", "bearer ", "password", "private key", "secret=", "token="];

/// The values of variables that an extension may have put in attributes.
pub(super) struct Secrets(Vec<String>);

impl Secrets {
    pub(super) fn of(session: &Session) -> Self {
        let extensions = session.extensions();
        let was_read = |name: &str| {
            extensions.iter().map(|extension| &extension.result.provenance).any(|provenance| {
                provenance.predeclared.contains_key(&format!("variable {name}"))
                    || provenance
                        .inputs
                        .iter()
                        .any(|recorded| matches!(&recorded.input, Input::Env(read) if read == name))
            })
        };
        let variables = session.services().environment.variables.iter();
        let values = variables.map(|(name, value)| (name.to_string_lossy(), value.to_string_lossy())).filter(
            |(name, value)| {
                value.len() >= SHORTEST_SECRET && (mentions(name, &TELLING_NAMES) || was_read(name))
            },
        );
        Self(values.map(|(_, value)| value.into_owned()).collect())
    }

    pub(super) fn hide(&self, name: &str, value: &AttrValue) -> AttrValue {
        match value {
            AttrValue::Text(text) => {
                let text = redact(&text.to_string());
                if mentions(name, &TELLING_NAMES) || mentions(&text.replace("=***", ""), &TELLING_TEXTS) {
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

fn mentions(text: &str, words: &[&str]) -> bool {
    let text = text.to_lowercase();
    words.iter().any(|word| text.contains(word))
}
