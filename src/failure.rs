//! Errors that keep their cause when they are put into other words, or handed to many callers.

use std::error::Error;
use std::fmt;
use std::sync::Arc;

/// Its text says it all, so it shows no source: the cause's own words may repeat it, or hold a secret.
#[derive(Clone, Debug)]
pub(crate) struct Failure {
    text: String,
    cause: Arc<anyhow::Error>,
}

impl Failure {
    /// A form of `error` that can be cloned.
    pub(crate) fn shared(error: anyhow::Error) -> Self {
        Self { text: format!("{error:#}"), cause: Arc::new(error) }
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

impl Error for Failure {}

/// An error that reads as `text`, and in which [`find`] still finds what `cause` holds.
pub(crate) fn reword(text: String, cause: anyhow::Error) -> anyhow::Error {
    Failure { text, cause: Arc::new(cause) }.into()
}

/// The error and all that lies behind it, outermost first. Their texts are not for display.
pub(crate) fn causes(error: &anyhow::Error) -> impl Iterator<Item = &(dyn Error + 'static)> {
    std::iter::successors(error.chain().next(), |&error| match error.downcast_ref::<Failure>() {
        Some(failure) => failure.cause.chain().next(),
        None => error.source(),
    })
}

pub(crate) fn find<T: Error + 'static>(error: &anyhow::Error) -> Option<&T> {
    causes(error).find_map(|cause| cause.downcast_ref())
}

#[cfg(test)]
mod tests {
    use std::io;

    use super::*;

    #[test]
    fn a_cause_is_found_but_not_shown() {
        let cause = anyhow::Error::new(io::Error::new(io::ErrorKind::StorageFull, "secret")).context("inner");
        let error = anyhow::Error::new(Failure::shared(reword("other words".into(), cause).context("outer")));
        assert_eq!(format!("{error:#}"), "outer: other words");
        assert_eq!(find::<io::Error>(&error).unwrap().kind(), io::ErrorKind::StorageFull);
        assert!(find::<fmt::Error>(&error).is_none());
    }
}
