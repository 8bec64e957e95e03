//! Gets the downloads behind cached results. Bazel needs them wherever it runs the rule or the extension itself.

use anyhow::{Result, anyhow};

use crate::config::Options;
use crate::download::Request;
use crate::fetch::{Attempt, Session};
use crate::inputs::DownloadRecord;
use crate::ops::downloads::{Asker, downloads};
use crate::ops::hand_over::Deliveries;
use crate::ops::reproducibility::in_trial;
use crate::redact::is_whole;
use crate::tasks::parallel_map;

/// Returns the failures, each with the name of what it is about.
pub(super) fn restore(
    session: &Session,
    options: &Options,
    deliveries: &Deliveries,
) -> Result<Vec<(String, anyhow::Error)>> {
    let is_delivered = |asker: &Asker| match asker {
        Asker::Repo(name) => deliveries.get(name).is_some_and(|delivery| delivery.result.is_ok()),
        Asker::Extension(_) => false,
    };
    let mut wanted = downloads(session);
    wanted.retain(|(asker, record)| record.pinned && !is_delivered(asker));
    let results = parallel_map(&wanted, session.jobs(), |(asker, record)| download(session, asker, record))?;
    session.interrupt().check()?;

    // A rule may know URLs and credentials that its record of a download does not.
    let (mut failures, mut to_run) = (Vec::new(), Vec::new());
    for ((asker, _), result) in wanted.into_iter().zip(results) {
        match (asker, result) {
            (Asker::Repo(name), Err(_)) => to_run.push(name),
            (asker, Err(error)) => failures.push((asker.to_string(), error)),
            (_, Ok(())) => {}
        }
    }
    to_run.dedup();
    if !to_run.is_empty() {
        let failure = |attempt| if let Attempt::Failed(error) = attempt { Some(error) } else { None };
        let errors = in_trial(session, options, "downloads", &to_run, failure)?;
        failures
            .extend(to_run.iter().zip(errors).filter_map(|(name, error)| Some((name.to_string(), error?))));
    }
    Ok(failures)
}

fn download(session: &Session, asker: &Asker, record: &DownloadRecord) -> Result<()> {
    let canonical_id = Some(&*record.canonical_id).filter(|id| is_whole(id));
    if session
        .store()
        .and_then(|store| store.open_download(&record.checksum, canonical_id.unwrap_or_default()))
        .is_some()
    {
        return Ok(());
    }
    let urls = Vec::from_iter(record.urls.iter().map(ToString::to_string).filter(|url| is_whole(url)));
    let Some(canonical_id) = canonical_id.filter(|_| !urls.is_empty()) else {
        return Err(anyhow!(
            "the cache lacks one of its downloads, whose URL is not kept; fetch it with --force"
        ));
    };
    let job = asker.to_string();
    let request = Request {
        job: job.clone(),
        urls,
        checksum: Some(record.checksum.clone()),
        canonical_id: canonical_id.to_owned(),
        ..Request::default()
    };
    session.with_progress(&job, || session.downloader().start(request)?.wait())?;
    Ok(())
}
