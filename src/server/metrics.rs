//! What `/metrics` tells Prometheus.

use std::sync::Arc;
use std::time::Duration;

use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::Registry;

use super::queue::Lane;
use crate::bot::Tally;
use crate::forge::Kind;

pub const CONTENT_TYPE: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

type Labels = [(&'static str, String); 2];

#[derive(Clone)]
pub struct Metrics {
    registry: Arc<Registry>,
    deliveries: Family<Labels, Counter>,
    tries: Family<Labels, Counter>,
    jobs: Family<Labels, Gauge>,
    run_time: Histogram,
    tests: Family<Labels, Counter>,
    findings: Family<Labels, Counter>,
}

impl Default for Metrics {
    fn default() -> Self {
        let (deliveries, tries, jobs) = (Family::default(), Family::default(), Family::default());
        let run_time = Histogram::new(exponential_buckets(1.0, 2.0, 13));
        let mut registry = Registry::with_prefix("testdecision");
        registry.register("deliveries", "Webhook deliveries", deliveries.clone());
        registry.register("job_tries", "Tries of jobs in this process", tries.clone());
        registry.register("jobs", "Unfinished jobs in the database", jobs.clone());
        registry.register(
            "run_duration_seconds",
            "Time for one try of a run",
            run_time.clone(),
        );
        let (tests, findings) = (Family::default(), Family::default());
        registry.register("tests", "Tests by what became of them", tests.clone());
        registry.register("findings", "Findings that were shown", findings.clone());
        Self {
            tests,
            findings,
            registry: Arc::new(registry),
            deliveries,
            tries,
            jobs,
            run_time,
        }
    }
}

impl Metrics {
    pub fn count_delivery(&self, forge: Kind, outcome: &str) {
        let labels = [("forge", forge.to_string()), ("outcome", outcome.into())];
        self.deliveries.get_or_create(&labels).inc();
    }

    pub fn count_try(&self, lane: Lane, outcome: &str, time: Duration) {
        let labels = [("lane", lane.name().into()), ("outcome", outcome.into())];
        self.tries.get_or_create(&labels).inc();
        if lane == Lane::Runs {
            self.run_time.observe(time.as_secs_f64());
        }
    }

    pub fn count_results(&self, forge: Kind, tally: Tally) {
        for (family, label, value, count) in [
            (&self.tests, "outcome", "offered", tally.offered),
            (
                &self.tests,
                "outcome",
                "merged_unedited",
                tally.merged_unedited,
            ),
            (&self.tests, "outcome", "merged_edited", tally.merged_edited),
            (&self.tests, "outcome", "refused", tally.refused),
            (&self.findings, "concern", "high", tally.high_findings),
            (&self.findings, "concern", "low", tally.low_findings),
        ] {
            let labels = [("forge", forge.to_string()), (label, value.into())];
            family.get_or_create(&labels).inc_by(count);
        }
    }

    /// `load` is what [`super::Queue::load`] gives.
    pub fn render(&self, load: [[i64; 2]; 2]) -> Result<String, std::fmt::Error> {
        for (lane, counts) in Lane::ALL.into_iter().zip(load) {
            for (state, count) in ["waiting", "running"].into_iter().zip(counts) {
                let labels = [("lane", lane.name().into()), ("state", state.into())];
                self.jobs.get_or_create(&labels).set(count);
            }
        }
        let mut text = String::new();
        prometheus_client::encoding::text::encode(&mut text, &self.registry).map(|()| text)
    }
}
