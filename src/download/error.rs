//! Why a download failed. No variant holds a secret.

use std::fmt::Write as _;

use crate::interrupt::Interrupted;

#[derive(Clone, Debug, thiserror::Error)]
pub(crate) enum Error {
    /// A flag, a variable or a file that one of them names is wrong.
    #[error("{0}")]
    Settings(String),
    /// The rule's call is wrong.
    #[error("{0}")]
    Usage(String),
    #[error("no URL was given, and no cache has the file")]
    NoUrl,
    #[error("{url} is plain http, which is not trusted without a checksum; give a checksum or an https URL")]
    Unprotected { url: String },
    #[error("the downloader config blocks {}{}", urls.join(", "), advice.as_ref().map(|text| format!(": {text}")).unwrap_or_default())]
    Blocked { urls: Vec<String>, advice: Option<String> },
    #[error("no cache or distdir has {url}, and --repository_disable_download forbids downloading it")]
    Disabled { url: String },
    /// This lists each URL that was tried, and what went wrong with it.
    #[error("{}", list_failures(.0))]
    Failed(Vec<(String, String)>),
    #[error("cannot store a download: {0}")]
    Storage(String),
    #[error(transparent)]
    Interrupted(#[from] Interrupted),
}

impl Error {
    /// Returns whether this is a mistake in the call or the settings, which `allow_fail` does not forgive.
    pub(crate) fn is_usage(&self) -> bool {
        matches!(self, Self::Usage(_) | Self::Settings(_))
    }
}

fn list_failures(failures: &[(String, String)]) -> String {
    if let [(url, reason)] = failures {
        return format!("cannot download {url}: {reason}");
    }
    failures.iter().fold("cannot download from any mirror:".to_owned(), |mut text, (url, reason)| {
        _ = write!(text, "\n  {url}: {reason}");
        text
    })
}
