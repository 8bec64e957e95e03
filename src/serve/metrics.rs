//! Counters, and their page in Prometheus's text format.

use std::collections::BTreeMap;
use std::fmt::{self, Write};
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use crate::store::blobs::Usage;
use crate::tasks::lock;

/// The upper bounds of the histogram's buckets, in seconds.
const BUCKETS: [f64; 11] = [0.001, 0.0025, 0.01, 0.025, 0.1, 0.25, 1.0, 2.5, 10.0, 60.0, f64::INFINITY];

/// A kind of request. It displays as the labels of a sample.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Call {
    pub(super) protocol: &'static str,
    pub(super) method: &'static str,
}

#[derive(Default)]
struct Responses {
    by_code: BTreeMap<String, u64>,
    /// How many took no longer than each of [`BUCKETS`].
    within: [u64; BUCKETS.len()],
    seconds: f64,
}

#[derive(Default)]
pub(super) struct Counter(AtomicU64);

#[derive(Default)]
pub(super) struct Metrics {
    pub(super) http_requests: Counter,
    pub(super) grpc_requests: Counter,
    pub(super) denied: Counter,
    pub(super) blobs: Traffic,
    pub(super) results: Traffic,
    pub(super) bytes_read: Counter,
    pub(super) bytes_written: Counter,
    pub(super) upstream_errors: Counter,
    pub(super) failed_handshakes: Counter,
    pub(super) assets: AssetResults,
    responses: Mutex<BTreeMap<Call, Responses>>,
}

/// How calls of `FetchBlob` have ended.
#[derive(Default)]
pub(super) struct AssetResults {
    pub(super) hits: Counter,
    pub(super) downloads: Counter,
    pub(super) failures: Counter,
}

#[derive(Default)]
pub(super) struct Traffic {
    pub(super) hits: Counter,
    pub(super) upstream_hits: Counter,
    pub(super) misses: Counter,
    pub(super) writes: Counter,
}

impl Counter {
    pub(super) fn add(&self, amount: u64) {
        self.0.fetch_add(amount, Ordering::Relaxed);
    }

    fn get(&self) -> u64 {
        self.0.load(Ordering::Relaxed)
    }
}

impl fmt::Display for Call {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, r#"protocol="{}",method="{}""#, self.protocol, self.method)
    }
}

impl Metrics {
    pub(super) fn observe(&self, call: Call, code: String, elapsed: Duration) {
        let mut all = lock(&self.responses);
        let responses = all.entry(call).or_default();
        let seconds = elapsed.as_secs_f64();
        *responses.by_code.entry(code).or_default() += 1;
        responses.seconds += seconds;
        for (count, bound) in responses.within.iter_mut().zip(BUCKETS) {
            if seconds <= bound {
                *count += 1;
            }
        }
    }

    fn write_responses(&self, page: &mut String) -> fmt::Result {
        let all = lock(&self.responses);
        let name = "repofetch_responses_total";
        writeln!(page, "# HELP {name} Responses, by their status.\n# TYPE {name} counter")?;
        for (call, responses) in &*all {
            for (code, count) in &responses.by_code {
                writeln!(page, r#"{name}{{{call},code="{code}"}} {count}"#)?;
            }
        }
        let name = "repofetch_request_duration_seconds";
        writeln!(page, "# HELP {name} Time until a response begins.\n# TYPE {name} histogram")?;
        for (call, Responses { within, seconds, .. }) in &*all {
            for (count, bound) in within.iter().zip(BUCKETS) {
                let bound = if bound.is_finite() { bound.to_string() } else { "+Inf".to_owned() };
                writeln!(page, r#"{name}_bucket{{{call},le="{bound}"}} {count}"#)?;
            }
            let [.., count] = within;
            writeln!(page, "{name}_sum{{{call}}} {seconds}\n{name}_count{{{call}}} {count}")?;
        }
        Ok(())
    }

    pub(super) fn page(&self, usage: &Usage) -> String {
        let mut page = String::new();
        let mut family = |name: &str, help: &str, samples: &[(&str, u64)]| {
            let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
            // Writing to a string cannot fail.
            _ = writeln!(page, "# HELP repofetch_{name} {help}\n# TYPE repofetch_{name} {kind}");
            for (labels, value) in samples {
                _ = writeln!(page, "repofetch_{name}{labels} {value}");
            }
        };
        let Self { blobs, results, .. } = self;
        family(
            "requests_total",
            "Requests received.",
            &[
                (r#"{protocol="http"}"#, self.http_requests.get()),
                (r#"{protocol="grpc"}"#, self.grpc_requests.get()),
            ],
        );
        family("denied_total", "Requests refused for lack of rights.", &[("", self.denied.get())]);
        family(
            "lookups_total",
            "Blobs and action results looked up.",
            &[
                (r#"{store="cas",result="hit"}"#, blobs.hits.get()),
                (r#"{store="cas",result="upstream_hit"}"#, blobs.upstream_hits.get()),
                (r#"{store="cas",result="miss"}"#, blobs.misses.get()),
                (r#"{store="ac",result="hit"}"#, results.hits.get()),
                (r#"{store="ac",result="upstream_hit"}"#, results.upstream_hits.get()),
                (r#"{store="ac",result="miss"}"#, results.misses.get()),
            ],
        );
        family(
            "writes_total",
            "Blobs and action results that clients stored.",
            &[(r#"{store="cas"}"#, blobs.writes.get()), (r#"{store="ac"}"#, results.writes.get())],
        );
        family("read_bytes_total", "Bytes of blobs that clients asked for.", &[("", self.bytes_read.get())]);
        family(
            "written_bytes_total",
            "Bytes of blobs that clients stored.",
            &[("", self.bytes_written.get())],
        );
        family(
            "upstream_errors_total",
            "Failed exchanges with the upstream.",
            &[("", self.upstream_errors.get())],
        );
        family(
            "failed_handshakes_total",
            "TLS handshakes that failed.",
            &[("", self.failed_handshakes.get())],
        );
        family(
            "fetch_blob_total",
            "Downloads that clients asked for.",
            &[
                (r#"{result="hit"}"#, self.assets.hits.get()),
                (r#"{result="download"}"#, self.assets.downloads.get()),
                (r#"{result="failure"}"#, self.assets.failures.get()),
            ],
        );
        family("evictions_total", "Files removed to make room.", &[("", usage.evictions)]);
        family("files", "Files in the store.", &[("", usage.files)]);
        family("size_bytes", "Room that the files take.", &[("", usage.size)]);
        family("reserved_bytes", "Room held for writes in progress.", &[("", usage.reserved)]);
        family("max_size_bytes", "The limit on the store.", &[("", usage.max_size)]);
        _ = self.write_responses(&mut page);
        page
    }
}
