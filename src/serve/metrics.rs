//! Counters, and their page in Prometheus's text format.

use std::fmt::Write;
use std::sync::atomic::{AtomicU64, Ordering};

use crate::store::blobs::Usage;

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

impl Metrics {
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
        family("evictions_total", "Files removed to make room.", &[("", usage.evictions)]);
        family("files", "Files in the store.", &[("", usage.files)]);
        family("size_bytes", "Room that the files take.", &[("", usage.size)]);
        family("reserved_bytes", "Room held for writes in progress.", &[("", usage.reserved)]);
        family(
            "max_size_bytes",
            "The limit on the store, or 0 for none.",
            &[("", usage.max_size.unwrap_or(0))],
        );
        page
    }
}
