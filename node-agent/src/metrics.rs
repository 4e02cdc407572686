//! The agent's Prometheus metrics. Those of pipelines are read from the kernel at each scrape.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::{Mutex, PoisonError, mpsc};
use std::time::{Duration, Instant};

use p4k_artifact::CounterId;
use p4k_artifact::interface::{Cells, CounterUnit, Key};
use p4k_datapath::state::{Count, InstalledEntry, State};
use p4k_inspect::{Mode, PipelineStatus};
use p4k_plan::PipelineName;
use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, EncodeMetric};
use prometheus_client::metrics::MetricType::{self, Counter, Gauge};
use prometheus_client::metrics::counter::ConstCounter;
use prometheus_client::metrics::gauge::ConstGauge;
use prometheus_client::registry::Registry;

use crate::api::status;
use crate::engine::{Engine, Handle, PassMetrics};

/// Anyone may scrape, and must not be able to keep the engine busy. A reading is therefore reused for this many
/// times as long as it took.
const CACHE_FACTOR: u32 = 10;
/// A scrape that finds the engine busy, as with a large program, gets the last reading.
const ENGINE_TIMEOUT: Duration = Duration::from_secs(2);
const CELLS_AT_ONCE: u32 = 4096;

#[derive(Clone, Copy, Debug)]
struct Metric {
    name: &'static str,
    help: &'static str,
    kind: MetricType,
}

impl Metric {
    const fn counter(name: &'static str, help: &'static str) -> Self {
        Self { name, help, kind: Counter }
    }

    const fn gauge(name: &'static str, help: &'static str) -> Self {
        Self { name, help, kind: Gauge }
    }
}

const PACKETS: Metric =
    Metric::counter("pipeline_packets", "Frames that entered the pipeline from a port or a link");
const BYTES: Metric =
    Metric::counter("pipeline_bytes", "Bytes that entered the pipeline from a port or a link");
const DROPS: Metric = Metric::counter("pipeline_drops", "Frames that the pipeline dropped, by reason");
const AUDITED: Metric = Metric::counter(
    "pipeline_audited_packets",
    "Frames that an audited pipeline would have dropped, changed or sent",
);
const LOST_DIGESTS: Metric =
    Metric::counter("pipeline_lost_digests", "Digests and log lines that found their queue full");
const HEALTHY: Metric =
    Metric::gauge("pipeline_healthy", "Whether the pipeline and its objects are fully in effect");
const PORTS: Metric = Metric::gauge("pipeline_ports", "Ports, by the mode that they run in");
const PODS_SELECTED: Metric = Metric::gauge("pipeline_pods_selected", "Running pods that the ports select");
const PODS_COVERED: Metric = Metric::gauge(
    "pipeline_pods_covered",
    "Selected pods that have the pipeline on every interface asked for",
);
const ENTRIES: Metric = Metric::gauge("table_entries", "Entries from resources, controllers and the program");
const LEARNT: Metric = Metric::gauge("table_learnt_entries", "Entries that the data plane wrote");
const CAPACITY: Metric =
    Metric::gauge("table_capacity", "How many entries of each of the two kinds the table holds");
const CELL_PACKETS: Metric = Metric::counter("cell_packets", "Packets in a cell of a P4 counter");
const CELL_BYTES: Metric = Metric::counter("cell_bytes", "Bytes in a cell of a P4 counter");
const OMITTED: Metric = Metric::gauge("cells_omitted", "Cells in use that spec.metrics.maxSeries leaves out");

#[deprecated(note = "renamed to `engine::PassMetrics`")]
pub type Passes = PassMetrics;

/// All of the agent's metrics. A scrape blocks while it waits for the engine, so it needs a multi-threaded runtime.
pub fn registry(engine: &Handle) -> Registry {
    let mut registry = Registry::with_prefix("p4k");

    let PassMetrics { seconds, errors } = engine.pass_metrics().clone();
    registry.register(
        "agent_sync_seconds",
        "How long it takes to make the kernel equal the resources",
        seconds,
    );
    registry.register("agent_sync_errors", "Passes that failed as a whole", errors);

    registry
        .register_collector(Box::new(PipelineCollector { engine: engine.clone(), last: Mutex::default() }));
    registry
}

#[derive(Debug)]
struct PipelineCollector {
    engine: Handle,
    last: Mutex<CachedReading>,
}

#[derive(Debug, Default)]
struct CachedReading {
    reading: Reading,
    fresh_until: Option<Instant>,
    /// A reading that the engine has been asked for, and how long it took.
    pending: Option<mpsc::Receiver<(Reading, Duration)>>,
}

type Labels = Vec<(&'static str, String)>;
type Samples = Vec<(Labels, u64)>;

/// The samples of every pipeline at one time.
#[derive(Debug, Default)]
struct Reading {
    by_name: BTreeMap<&'static str, (Metric, Samples)>,
}

impl Collector for PipelineCollector {
    fn encode(&self, mut encoder: DescriptorEncoder) -> fmt::Result {
        let last = tokio::task::block_in_place(|| {
            let mut last = self.last.lock().unwrap_or_else(PoisonError::into_inner);
            last.refresh(&self.engine);
            last
        });

        for (Metric { name, help, kind }, samples) in last.reading.by_name.values() {
            let mut family = encoder.encode_descriptor(name, help, None, *kind)?;
            for (labels, value) in samples {
                match kind {
                    Counter => ConstCounter::new(*value).encode(family.encode_family(labels)?)?,
                    _ => ConstGauge::new(*value as i64).encode(family.encode_family(labels)?)?,
                }
            }
        }
        Ok(())
    }
}

impl CachedReading {
    fn refresh(&mut self, engine: &Handle) {
        if self.fresh_until.is_some_and(|time| Instant::now() < time) {
            return;
        }

        // If an earlier scrape has already timed out on this reading, do not wait for it again.
        let timeout = if self.pending.is_some() { Duration::ZERO } else { ENGINE_TIMEOUT };
        let pending = self.pending.get_or_insert_with(|| {
            let (sender, receiver) = mpsc::channel();
            engine.send(move |engine| {
                let started = Instant::now();
                sender.send((Reading::take(engine), started.elapsed())).ok();
            });
            receiver
        });

        if let Ok((reading, took)) = pending.recv_timeout(timeout) {
            *self = Self { reading, fresh_until: Some(Instant::now() + took * CACHE_FACTOR), pending: None };
        }
    }
}

impl Reading {
    fn take(engine: &Engine) -> Self {
        let mut reading = Self::default();
        for status in status::list(engine, None) {
            reading.add_pipeline(&status);

            let name = PipelineName::new(&status.namespace, &status.name);
            if let Some((running, state)) = engine.running(&name).zip(engine.datapath().state(&name))
                && let Some(metrics) = &running.revision.spec.metrics
                && let Ok(counters) = p4k_plan::exported_counters(&running.revision.spec, state.interface())
                && let Err(error) =
                    reading.add_counters(&status, state, counters, p4k_plan::max_series(metrics))
            {
                tracing::warn!(pipeline = %name, %error, "cannot read the counters");
            }
        }
        reading
    }

    fn add(&mut self, metric: Metric, pipeline: &PipelineStatus, more: &[(&'static str, &str)], value: u64) {
        let labels = [("namespace", &*pipeline.namespace), ("pipeline", &*pipeline.name)]
            .into_iter()
            .chain(more.iter().copied());

        let (_, samples) = self.by_name.entry(metric.name).or_insert((metric, Vec::new()));
        samples.push((labels.map(|(name, value)| (name, value.into())).collect(), value));
    }

    fn add_pipeline(&mut self, status: &PipelineStatus) {
        self.add(PACKETS, status, &[], status.packets);
        self.add(BYTES, status, &[], status.bytes);
        self.add(LOST_DIGESTS, status, &[], status.lost_digests);
        self.add(HEALTHY, status, &[], status.problem.is_none().into());
        for (reason, count) in &status.drops {
            self.add(DROPS, status, &[("reason", reason)], *count);
        }

        if let Some(audit) = status.audit {
            for (verdict, count) in
                [("dropped", audit.dropped), ("changed", audit.changed), ("sent", audit.sent)]
            {
                self.add(AUDITED, status, &[("verdict", verdict)], count);
            }
        }

        let coverage = status.coverage.as_ref();
        self.add(PODS_SELECTED, status, &[], coverage.map_or(0, |coverage| coverage.selected));
        self.add(PODS_COVERED, status, &[], coverage.map_or(0, |coverage| coverage.covered));

        for mode in Mode::ALL {
            let count = status.ports.iter().filter(|port| port.mode == mode).count();
            self.add(PORTS, status, &[("mode", &mode.name().to_lowercase())], count as u64);
        }

        for table in &status.tables {
            for (metric, value) in
                [(ENTRIES, table.entries), (LEARNT, table.learnt), (CAPACITY, table.capacity)]
            {
                self.add(metric, status, &[("table", &table.name)], value.into());
            }
        }
    }

    /// Adds the first `limit` cells that are not zero, and counts the rest as omitted.
    fn add_counters(
        &mut self,
        pipeline: &PipelineStatus,
        state: &State,
        mut ids: Vec<CounterId>,
        limit: usize,
    ) -> Result<(), p4k_datapath::Error> {
        ids.sort();
        ids.dedup();

        let mut in_use = 0;
        for id in ids {
            let counter = &state.interface().counters[id.index()];
            for_each_cell(state, id, &mut |count, cell_name| {
                in_use += usize::from(count != Count::default());
                if count == Count::default() || in_use > limit {
                    return;
                }

                let cell = cell_name();
                let labels = [("counter", &*counter.name), ("cell", &*cell)];
                if counter.unit != CounterUnit::Bytes {
                    self.add(CELL_PACKETS, pipeline, &labels, count.packets);
                }
                if counter.unit != CounterUnit::Packets {
                    self.add(CELL_BYTES, pipeline, &labels, count.bytes);
                }
            })?;
        }

        self.add(OMITTED, pipeline, &[], in_use.saturating_sub(limit) as u64);
        Ok(())
    }
}

/// `visit` is given a cell's count, and a way to name it: by its index, or by its entry's key and priority.
fn for_each_cell(
    state: &State,
    id: CounterId,
    visit: &mut impl FnMut(Count, &dyn Fn() -> String),
) -> Result<(), p4k_datapath::Error> {
    let own_count = |counts: &[(CounterId, Count)]| {
        counts.iter().filter(|(counter, _)| *counter == id).map(|(_, count)| *count).sum()
    };

    match state.interface().counters[id.index()].cells {
        Cells::Indexed { size, .. } => {
            for first in (0..size).step_by(CELLS_AT_ONCE as usize) {
                let counts = state.counter(id, first..first.saturating_add(CELLS_AT_ONCE))?;
                (first..).zip(counts).for_each(|(index, count)| visit(count, &|| index.to_string()));
            }
        }
        Cells::Direct(table) => {
            visit(own_count(&state.default_action(table)?.counters), &|| "default".into());

            let keys = &state.interface().tables[table.index()].keys;
            for installed in state.entries(table)? {
                visit(own_count(&installed.counters), &|| entry_name(keys, &installed));
            }
        }
    }
    Ok(())
}

/// Such as `10.0.0.0/8 priority 5`.
fn entry_name(keys: &[Key], installed: &InstalledEntry) -> String {
    let entry = &installed.entry;
    let mut words: Vec<_> = keys.iter().zip(&entry.key).map(|(key, matched)| key.print(matched)).collect();

    if entry.priority > 0 {
        words.push(format!("priority {}", entry.priority));
    }
    if installed.is_learnt {
        words.push("learnt".into());
    }
    words.join(" ")
}
