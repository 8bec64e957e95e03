//! What is noted of a rule's downloads. It is listed for people, and never checked or requested again.

use std::collections::{HashMap, HashSet};

use serde::{Deserialize, Serialize};

use crate::digest::Checksum;
use crate::redact::ShownUrl;

/// A download that a rule made.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct DownloadRecord {
    /// These are the URLs before rewriting.
    pub(crate) urls: Vec<ShownUrl>,
    pub(crate) checksum: Checksum,
    /// Whether the rule gave the checksum. If not, no cache can serve this download.
    pub(crate) pinned: bool,
    /// It has lost its credentials, so no cache need know the download by it.
    pub(crate) canonical_id: String,
    pub(crate) size: u64,
}

/// What a remote cache may learn of a download: of each URL, only the host and the file's name.
#[derive(Serialize, Deserialize)]
#[serde(transparent)]
pub(crate) struct AbridgedDownload(DownloadRecord);

impl DownloadRecord {
    pub(crate) fn abridged(&self) -> AbridgedDownload {
        AbridgedDownload(self.with_urls(ShownUrl::abridged))
    }

    /// Spells out each abridged URL that fits exactly one of the `known` URLs, such as those in a rule's attributes.
    pub(crate) fn with_full_urls(records: &[Self], known: Vec<ShownUrl>) -> Vec<Self> {
        let mut fitting: HashMap<ShownUrl, HashSet<ShownUrl>> = HashMap::new();
        for url in known {
            fitting.entry(url.abridged()).or_default().insert(url);
        }
        let complete = |url: &ShownUrl| {
            let only = fitting.get(url).filter(|urls| urls.len() == 1).and_then(|urls| urls.iter().next());
            only.unwrap_or(url).clone()
        };
        records.iter().map(|record| record.with_urls(complete)).collect()
    }

    /// A canonical ID is most often the URLs, with spaces between them.
    fn with_urls(&self, change: impl Fn(&ShownUrl) -> ShownUrl) -> Self {
        let change_word = |word: &str| {
            if word.contains(['/', '?']) { change(&ShownUrl::new(word)).to_string() } else { word.to_owned() }
        };
        let words: Vec<_> = self.canonical_id.split(' ').map(change_word).collect();
        Self { urls: self.urls.iter().map(&change).collect(), canonical_id: words.join(" "), ..self.clone() }
    }
}

impl From<AbridgedDownload> for DownloadRecord {
    fn from(AbridgedDownload(record): AbridgedDownload) -> Self {
        record
    }
}
