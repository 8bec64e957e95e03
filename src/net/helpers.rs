//! Credential helpers: programs that give the headers for a URL.

use std::collections::{BTreeMap, HashMap};
use std::hash::{BuildHasher, RandomState};
use std::io::{self, Read, Take, Write};
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::{Mutex, MutexGuard};
use std::time::{Duration, Instant, SystemTime};

use http::{HeaderMap, HeaderName};
use serde::Deserialize;
use url::Url;

use super::login::secret_header;
use super::retry::Failure;
use super::settings::{Settings, SetupError};
use super::target::{is_within_domain, parse_host};
use crate::interrupt::Interrupt;
use crate::lenient_json;
use crate::redact::redact;
use crate::report::Reporter;
use crate::tasks::lock;
use crate::text;
use crate::wait::Wait;

const MAX_REPLY_BYTES: u64 = 1 << 20;
/// Helpers are often slow to start, and would miss their timeout if every download ran one at once.
const MAX_RUNNING: usize = 8;
/// A helper's failure is cached for this long, so that retries and redirects do not repeat its warning.
const FAILURE_LIFETIME: Duration = Duration::from_secs(60);
/// [`Renewal::UnlessRecent`] keeps an answer that is younger than this.
const RECENT: Duration = Duration::from_secs(60);

/// The helpers that `--credential_helper` names, and their recent answers.
pub(crate) struct CredentialHelpers {
    helpers: Vec<(Scope, PathBuf)>,
    /// The answers are sharded by URL. A shard stays locked while a helper runs, which bounds how many run at once.
    answers: [Mutex<HashMap<Url, Answer>>; MAX_RUNNING],
    hasher: RandomState,
    workspace: PathBuf,
    are_required: bool,
    timeout: Duration,
    cache_duration: Duration,
    reporter: Reporter,
    interrupt: Interrupt,
}

enum Scope {
    Everywhere,
    Domain(String),
    Host(String),
}

/// Says when a helper is run again after a server has refused its headers.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Renewal {
    Now,
    /// This suits a 403, which an object store also answers for a key that it lacks.
    UnlessRecent,
}

struct Answer {
    headers: HeaderMap,
    given: Instant,
    lifetime: Duration,
    /// Why the helper gave no headers, if it failed.
    failure: Option<String>,
}

#[derive(Deserialize)]
struct Reply {
    headers: Option<BTreeMap<String, Vec<String>>>,
    expires: Option<String>,
}

impl CredentialHelpers {
    pub(super) fn new(
        settings: &Settings,
        reporter: Reporter,
        interrupt: Interrupt,
    ) -> Result<Self, SetupError> {
        let flags = settings.credential_helpers.iter();
        Ok(Self {
            helpers: flags.map(|flag| parse_flag(flag, settings)).collect::<Result<_, _>>()?,
            answers: Default::default(),
            hasher: RandomState::new(),
            workspace: settings.workspace.clone(),
            are_required: settings.requires_helpers,
            timeout: settings.credential_helper_timeout,
            cache_duration: settings.credential_helper_cache_duration,
            reporter,
            interrupt,
        })
    }

    /// Returns the headers for `url`, or `None` if no helper covers its host. It may run a program, and so block.
    ///
    /// Answers are cached by URL. A helper that fails gives no headers, and causes a warning unless it is required.
    pub(crate) fn headers(&self, url: &Url) -> Option<HeaderMap> {
        let program = self.program_for(url.host_str()?)?;
        let mut answers = self.answers_for(url);
        if let Some(answer) = answers.get(url).filter(|answer| answer.given.elapsed() < answer.lifetime) {
            return Some(answer.headers.clone());
        }
        let (headers, lifetime, failure) = match self.run_helper(program, url) {
            Ok((headers, lifetime)) => (headers, lifetime, None),
            Err(error) => {
                let failure = redact(&format!("the credential helper {} failed: {error}", program.display()));
                (HeaderMap::new(), FAILURE_LIFETIME, Some(failure))
            }
        };
        if let Some(failure) = &failure
            && !self.are_required
            && self.interrupt.check().is_ok()
        {
            let url = redact(&url[..url::Position::AfterPath]);
            self.reporter.warn(format_args!("going on without credentials for {url} as {failure}"));
        }
        answers.insert(
            url.clone(),
            Answer { headers: headers.clone(), given: Instant::now(), lifetime, failure },
        );
        Some(headers)
    }

    /// Fails if helpers are required, and the one that [`Self::headers`] last asked about `url` has failed.
    pub(crate) fn require_answer(&self, url: &Url) -> Result<(), Failure> {
        match self.answers_for(url).get(url).and_then(|answer| answer.failure.as_ref()) {
            Some(failure) if self.are_required => Err(Failure::permanent(failure)),
            _ => Ok(()),
        }
    }

    /// Runs the helper again, and returns whether its headers for `url` differ from the `refused` ones. It may block.
    ///
    /// Of many requests that were refused together, only the first runs the helper.
    pub(crate) fn renew(&self, url: &Url, refused: &HeaderMap, renewal: Renewal) -> bool {
        let is_due = |answer: &Answer| renewal == Renewal::Now || answer.given.elapsed() > RECENT;
        let mut answers = self.answers_for(url);
        // A helper that gave nothing has failed, or has nothing for this URL.
        if !refused.is_empty() && answers.get(url).is_some_and(|old| old.headers == *refused && is_due(old)) {
            answers.remove(url);
        }
        drop(answers);
        self.headers(url).is_some_and(|headers| !headers.is_empty() && headers != *refused)
    }

    /// Returns whether a helper is configured for the host of `url`.
    pub(crate) fn covers(&self, url: &Url) -> bool {
        url.host_str().is_some_and(|host| self.program_for(host).is_some())
    }

    fn answers_for(&self, url: &Url) -> MutexGuard<'_, HashMap<Url, Answer>> {
        lock(&self.answers[self.hasher.hash_one(url) as usize % MAX_RUNNING])
    }

    /// Returns the helper with the narrowest scope that covers `host`. Among equals, the last flag wins.
    fn program_for(&self, host: &str) -> Option<&Path> {
        let specificity = |scope: &Scope| match scope {
            Scope::Everywhere => Some(0),
            Scope::Domain(domain) => is_within_domain(host, domain).then_some(domain.len()),
            Scope::Host(name) => name.eq_ignore_ascii_case(host).then_some(usize::MAX),
        };
        let matching =
            self.helpers.iter().filter_map(|(scope, program)| Some((specificity(scope)?, program)));
        matching.max_by_key(|(specificity, _)| *specificity).map(|(_, program)| program.as_path())
    }

    /// Runs a helper, and returns its headers and how long they may be cached.
    fn run_helper(&self, program: &Path, url: &Url) -> io::Result<(HeaderMap, Duration)> {
        self.interrupt.check()?;
        tracing::debug!(program = %program.display(), host = url.host_str(), "asking a credential helper");
        let mut command = Command::new(program);
        command.arg("get").stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut child = command.current_dir(Path::new(".").join(&self.workspace)).spawn()?;
        let reply = self.read_reply(&mut child, url);
        // These do nothing to a helper that has ended.
        _ = child.kill();
        _ = child.wait();
        let (headers, expires) = parse_reply(&reply?).map_err(io::Error::other)?;
        let until = |time: SystemTime| time.duration_since(SystemTime::now()).unwrap_or_default();
        Ok((headers, expires.map_or(self.cache_duration, until)))
    }

    /// Sends the request, and returns what the helper printed. It waits for the helper's exit and not for the end of
    /// its output, which an agent that the helper started may hold open.
    fn read_reply(&self, child: &mut Child, url: &Url) -> io::Result<Vec<u8>> {
        let (mut reply, mut stderr) = (Output::of(child.stdout.take())?, Output::of(child.stderr.take())?);
        if let Some(mut stdin) = child.stdin.take() {
            // A helper need not read its request.
            _ = stdin.write_all(serde_json::json!({ "uri": url.as_str() }).to_string().as_bytes());
        }
        let mut wait = Wait::new(Some(self.timeout), &self.interrupt);
        loop {
            let status = child.try_wait()?;
            reply.read_available()?;
            stderr.read_available()?;
            if reply.bytes.len() as u64 > MAX_REPLY_BYTES {
                return Err(io::Error::other(format!("its reply is longer than {MAX_REPLY_BYTES} bytes")));
            }
            match status {
                Some(status) if status.success() => return Ok(reply.bytes),
                Some(status) => {
                    let stderr = String::from_utf8_lossy(&stderr.bytes);
                    return Err(io::Error::other(format!("{status}\n{stderr}").trim_end().to_owned()));
                }
                None if wait.pause()? => {}
                None => break,
            }
        }
        let timeout = humantime::format_duration(self.timeout);
        Err(io::Error::other(format!("it gave no answer in {timeout}; see --credential_helper_timeout")))
    }
}

/// One of a helper's output streams, and what has come of it so far.
struct Output<P> {
    pipe: Take<P>,
    bytes: Vec<u8>,
}

impl<P: Read + AsFd> Output<P> {
    fn of(pipe: Option<P>) -> io::Result<Self> {
        let pipe = pipe.ok_or(io::ErrorKind::BrokenPipe)?;
        rustix::io::ioctl_fionbio(&pipe, true)?;
        Ok(Self { pipe: pipe.take(MAX_REPLY_BYTES + 1), bytes: Vec::new() })
    }

    fn read_available(&mut self) -> io::Result<()> {
        match self.pipe.read_to_end(&mut self.bytes) {
            Err(error) if error.kind() != io::ErrorKind::WouldBlock => Err(error),
            _ => Ok(()),
        }
    }
}

/// Checks the form of one value of `--credential_helper`.
pub(crate) fn check_credential_helper(flag: &str) -> Result<String, SetupError> {
    parse_flag(flag, &Settings::default()).map(|_| flag.to_owned())
}

fn parse_flag(flag: &str, settings: &Settings) -> Result<(Scope, PathBuf), SetupError> {
    let invalid = |reason: &str| SetupError(format!("invalid --credential_helper={flag}: {reason}"));
    let (scope, path) = match flag.split_once('=') {
        None => (Scope::Everywhere, flag),
        Some((pattern, path)) => {
            let name = pattern.strip_prefix("*.").unwrap_or(pattern);
            let host = parse_host(name)
                .ok_or_else(|| invalid("the pattern must be a host name, or *. and a domain"))?;
            (if name == pattern { Scope::Host(host) } else { Scope::Domain(host) }, path)
        }
    };
    let program = match (path.split_once('/'), &settings.install_base) {
        (Some(("%workspace%", relative)), _) => settings.workspace.join(relative),
        (Some(("%install_base%", relative)), Some(install_base)) => install_base.join(relative),
        // With no install base known, the helper fails as any other that is absent.
        (Some(("" | "%install_base%", _)), _) => path.into(),
        (None, _) if !path.is_empty() => path.into(),
        _ => {
            return Err(invalid(
                "the path must be absolute, start with %workspace%/ or %install_base%/, or be a name on $PATH",
            ));
        }
    };
    Ok((scope, program))
}

/// Returns the headers and when they expire. The errors quote nothing from the reply, which holds secrets.
fn parse_reply(bytes: &[u8]) -> Result<(HeaderMap, Option<SystemTime>), &'static str> {
    let reply: Reply = lenient_json::parse(&text::decode(bytes))
        .map_err(|_| r#"its reply is not JSON of the form {"headers": {"Name": ["value"]}}"#)?;
    let mut headers = HeaderMap::new();
    for (name, values) in reply.headers.unwrap_or_default() {
        let name = HeaderName::try_from(name).map_err(|_| "its reply has an invalid header name")?;
        for value in values {
            let value = secret_header(&value).ok_or("its reply has an invalid header value")?;
            headers.try_append(&name, value).map_err(|_| "its reply has too many headers")?;
        }
    }
    let expires = reply.expires.map(|time| parse_time(&time).ok_or("`expires` is not an RFC 3339 time"));
    Ok((headers, expires.transpose()?))
}

/// Parses an RFC 3339 time. `humantime` knows only UTC, so an offset is applied here. `jiff` would refuse
/// `9999-12-31T23:59:59Z`, which is a common way to say "never".
fn parse_time(text: &str) -> Option<SystemTime> {
    if text.ends_with('Z') {
        return humantime::parse_rfc3339(text).ok();
    }
    let (local, offset) = text.split_at(text.rfind(['+', '-'])?);
    let (hours, minutes) = offset[1..].split_once(':')?;
    let minutes = u64::from(hours.parse::<u8>().ok()?) * 60 + u64::from(minutes.parse::<u8>().ok()?);
    let local = humantime::parse_rfc3339_weak(local).ok()?;
    let shift = Duration::from_secs(minutes * 60);
    if offset.starts_with('+') { local.checked_sub(shift) } else { local.checked_add(shift) }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn helpers(flags: &[&str]) -> Result<CredentialHelpers, SetupError> {
        let credential_helpers = flags.iter().map(|flag| flag.to_string()).collect();
        let settings = Settings { workspace: "/ws".into(), credential_helpers, ..Settings::default() };
        CredentialHelpers::new(&settings, Reporter::silent(), Interrupt::default())
    }

    #[test]
    fn the_narrowest_scope_wins() {
        let flags = ["a.b.test=exact", "*.b.test=old", "*.b.test=%workspace%/new", "*.test=wide", "any"];
        let helpers = helpers(&flags).unwrap();
        for (host, program) in
            [("a.b.test", "exact"), ("b.test", "/ws/new"), ("ab.test", "wide"), ("example", "any")]
        {
            assert_eq!(helpers.program_for(host), Some(Path::new(program)));
        }
    }

    #[test]
    fn a_helper_that_fails_ends_a_request_only_if_it_is_required() {
        let url = "https://a.test/f".parse().unwrap();
        for requires_helpers in [false, true] {
            let (credential_helpers, install_base) =
                (vec!["%install_base%/helper".into()], Some("/absent".into()));
            let settings =
                Settings { credential_helpers, install_base, requires_helpers, ..Settings::default() };
            let helpers =
                CredentialHelpers::new(&settings, Reporter::silent(), Interrupt::default()).unwrap();
            assert_eq!(helpers.headers(&url), Some(HeaderMap::new()));
            let failure = helpers.require_answer(&url).err();
            assert_eq!(
                failure.map(|failure| failure.reason.contains("/absent/helper failed")),
                requires_helpers.then_some(true)
            );
        }
    }

    #[test]
    fn refuses_malformed_flags() {
        for flag in ["", "tools/helper", "=helper", "a.*.test=helper", "https://a.test=helper", "a.test="] {
            assert!(helpers(&[flag]).is_err(), "{flag}");
        }
    }

    #[test]
    fn times_may_have_an_offset() {
        let noon = parse_time("2030-01-01T12:00:00Z");
        assert!(noon.is_some());
        assert_eq!(parse_time("2030-01-01T13:30:00+01:30"), noon);
        assert_eq!(parse_time("2030-01-01T04:00:00.0-08:00"), noon);
        assert_eq!(parse_time("2030-01-01"), None);
        assert!(parse_time("9999-12-31T23:59:59Z") > noon);
    }
}
