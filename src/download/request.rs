//! What a rule asks for, and the plan that is made of it.

use std::collections::BTreeMap;

use http::{HeaderMap, HeaderName};

use super::mirror::{self, Mirror, Router};
use super::{Error, Settings};
use crate::digest::{Algorithm, Checksum, Digest, Fingerprint};
use crate::net::secret_header;
use crate::redact::ShownUrl;

#[derive(Clone, Default)]
pub(crate) struct Request {
    /// Progress is reported under this name.
    pub(crate) job: String,
    /// These are tried in order.
    pub(crate) urls: Vec<String>,
    pub(crate) checksum: Option<Checksum>,
    pub(crate) canonical_id: String,
    /// As in Starlark, this maps an exact URL to its `type`, `login`, `password` and `pattern`.
    pub(crate) auth: BTreeMap<String, BTreeMap<String, String>>,
    /// A name may come more than once.
    pub(crate) headers: Vec<(String, String)>,
    /// The `type` of `download_and_extract`, or empty.
    pub(crate) type_hint: String,
    /// The last part of the `output` of `download`, by which distdirs are searched too, or empty.
    pub(crate) destination_name: String,
}

/// A request that was checked, with its URLs rewritten.
pub(super) struct Plan {
    pub(super) request: Request,
    /// The mirrors to try, or the error if there are none. A cache may have the file even so.
    pub(super) mirrors: Result<Vec<Mirror>, Error>,
    pub(super) headers: HeaderMap,
    /// The last part of the first mirror's path.
    base_name: String,
}

impl Plan {
    pub(super) fn new(request: Request, router: &Router, settings: &Settings) -> Result<Self, Error> {
        let mut auth = BTreeMap::new();
        for (url, entry) in &request.auth {
            if let (Some(header), Ok(mirror)) = (mirror::authorization(url, entry)?, Mirror::parse(url)) {
                auth.insert(mirror.url().clone(), header);
            }
        }
        let (mut mirrors, mut unprotected, mut trusted) = (Vec::new(), Vec::new(), Vec::new());
        for text in &request.urls {
            let mut original = Mirror::parse(text)?;
            let is_trusted = settings.trusts_localhost
                && matches!(original.url().host_str(), Some("localhost" | "127.0.0.1" | "[::1]"));
            if request.checksum.is_none() && original.url().scheme() == "http" && !is_trusted {
                unprotected.push(original);
                continue;
            }
            original.target.authorization =
                auth.get(original.url()).cloned().or(original.target.authorization);
            mirrors.extend(router.route(text, &original)?);
            trusted.push(original);
        }
        for mirror in mirrors.iter_mut().filter(|mirror| mirror.target.authorization.is_none()) {
            mirror.target.authorization = auth.get(mirror.url()).cloned();
        }
        let base_name = mirrors.first().or(trusted.first()).or(unprotected.first());
        let base_name = base_name.map(|mirror| mirror.base_name.clone()).unwrap_or_default();
        let mirrors = match (&mirrors[..], &trusted[..], &unprotected[..]) {
            ([_, ..], _, _) => Ok(mirrors),
            ([], [_, ..], _) => Err(router.all_blocked(&trusted)),
            ([], [], [first, ..]) => Err(Error::Unprotected { url: first.shown() }),
            ([], [], []) => Err(Error::NoUrl),
        };
        Ok(Self { headers: header_map(&request.headers)?, request, mirrors, base_name })
    }

    pub(super) fn algorithm(&self) -> Algorithm {
        self.request.checksum.as_ref().map_or(Algorithm::Sha256, Checksum::algorithm)
    }

    /// Returns the host of the first mirror. It is empty for a `file` URL, and if there is no mirror.
    pub(super) fn first_host(&self) -> String {
        let first = self.mirrors.as_ref().ok().and_then(|mirrors| mirrors.first());
        first.and_then(|mirror| mirror.url().host_str()).unwrap_or_default().to_owned()
    }

    /// Returns the file name from which an archive's format is told.
    pub(super) fn file_name(&self) -> String {
        let name = if self.base_name.is_empty() { "temp" } else { &self.base_name };
        let suffix = format!(".{}", self.request.type_hint);
        if self.request.type_hint.is_empty() || name.ends_with(&suffix) {
            name.to_owned()
        } else {
            format!("{name}{suffix}")
        }
    }

    /// Returns the names that the file may have in a distdir.
    pub(super) fn distdir_names(&self) -> Vec<String> {
        let decoded = percent_encoding::percent_decode_str(&self.base_name).decode_utf8_lossy().into_owned();
        let mut names =
            vec![self.base_name.clone(), decoded, self.file_name(), self.request.destination_name.clone()];
        names.retain(|name| !name.is_empty() && !name.contains('/'));
        names.sort();
        names.dedup();
        names
    }

    /// Returns a hash that is equal for requests that would end alike, and so can share a transfer.
    ///
    /// The checksum alone will not do: one rule's dead mirror or missing login must not fail another.
    pub(super) fn identity(&self, settings: &Settings) -> Digest {
        let distdir_names = (!settings.distdirs.is_empty()).then(|| self.distdir_names());
        let Request { urls, checksum, canonical_id, auth, headers, type_hint, .. } = &self.request;
        let everything =
            format!("{:?}", (urls, checksum, canonical_id, auth, headers, type_hint, distdir_names));
        Fingerprint::new("transfer").field(everything).finish()
    }

    pub(super) fn shown_urls(&self) -> Vec<ShownUrl> {
        self.request.urls.iter().map(|url| ShownUrl::new(url)).collect()
    }
}

fn header_map(headers: &[(String, String)]) -> Result<HeaderMap, Error> {
    let mut map = HeaderMap::new();
    for (name, value) in headers {
        let invalid = |problem: &str| Error::Usage(format!("the header {name:?} {problem}"));
        let parsed = HeaderName::try_from(name).map_err(|_| invalid("has an invalid name"))?;
        let value = secret_header(value).ok_or_else(|| invalid("holds a line break or control character"))?;
        map.try_append(parsed, value).map_err(|_| invalid("is one too many"))?;
    }
    Ok(map)
}
