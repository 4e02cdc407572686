//! The agent's Prometheus metrics. Those of pipelines are read from the kernel at each scrape.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::{Mutex, PoisonError, mpsc};
use std::time::{Duration, Instant};

use p4k_artifact::CounterId;
use p4k_artifact::interface::{Cells, CounterUnit};
use p4k_datapath::state::{Count, State};
use p4k_inspect::{Mode, PipelineStatus};
use p4k_plan::PipelineName;
use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, EncodeMetric};
use prometheus_client::metrics::MetricType::{self, Counter, Gauge};
use prometheus_client::metrics::counter::ConstCounter;
use prometheus_client::metrics::gauge::ConstGauge;
use prometheus_client::metrics::{counter, histogram};
use prometheus_client::registry::Registry;

use crate::api::status;
use crate::engine::{Engine, Handle};

/// Anyone may scrape, and must not be able to keep the engine busy: it rests this many times as long as it read.
const REST: u32 = 10;
/// A scrape that finds the engine busy, as with a large program, gets the last reading.
const PATIENCE: Duration = Duration::from_secs(2);
const CELLS_AT_ONCE: u32 = 4096;

type Metric = (&'static str, &'static str, MetricType);

const PACKETS: Metric =
    ("pipeline_packets", "Frames that entered the pipeline from a port or a link", Counter);
const BYTES: Metric = ("pipeline_bytes", "Bytes that entered the pipeline from a port or a link", Counter);
const DROPS: Metric = ("pipeline_drops", "Frames that the pipeline dropped, by reason", Counter);
const AUDITED: Metric = (
    "pipeline_audited_packets",
    "Frames that an audited pipeline would have dropped, changed or sent",
    Counter,
);
const LOST_DIGESTS: Metric =
    ("pipeline_lost_digests", "Digests and log lines that found their queue full", Counter);
const HEALTHY: Metric =
    ("pipeline_healthy", "Whether the pipeline and its objects are fully in effect", Gauge);
const PORTS: Metric = ("pipeline_ports", "Ports, by the mode that they run in", Gauge);
const PODS_SELECTED: Metric = ("pipeline_pods_selected", "Running pods that the ports select", Gauge);
const PODS_COVERED: Metric =
    ("pipeline_pods_covered", "Selected pods that have the pipeline on every interface asked for", Gauge);
const ENTRIES: Metric = ("table_entries", "Entries from resources, controllers and the program", Gauge);
const LEARNT: Metric = ("table_learnt_entries", "Entries that the data plane wrote", Gauge);
const CAPACITY: Metric =
    ("table_capacity", "How many entries of each of the two kinds the table holds", Gauge);
const CELL_PACKETS: Metric = ("cell_packets", "Packets in a cell of a P4 counter", Counter);
const CELL_BYTES: Metric = ("cell_bytes", "Bytes in a cell of a P4 counter", Counter);
const OMITTED: Metric = ("cells_omitted", "Cells in use that spec.metrics.maxSeries leaves out", Gauge);

/// What the engine counts of its passes.
#[derive(Clone, Debug)]
pub struct Passes {
    pub seconds: histogram::Histogram,
    pub errors: counter::Counter,
}

impl Default for Passes {
    fn default() -> Self {
        Self {
            seconds: histogram::Histogram::new(histogram::exponential_buckets(0.0005, 4.0, 9)),
            errors: Default::default(),
        }
    }
}

/// Scrape it from a multi-threaded runtime.
pub fn registry(engine: &Handle) -> Registry {
    let mut registry = Registry::with_prefix("p4k");
    let Passes { seconds, errors } = engine.passes().clone();
    registry.register(
        "agent_sync_seconds",
        "How long it takes to make the kernel equal the resources",
        seconds,
    );
    registry.register("agent_sync_errors", "Passes that failed as a whole", errors);
    registry.register_collector(Box::new(Pipelines { engine: engine.clone(), last: Mutex::default() }));
    registry
}

#[derive(Debug)]
struct Pipelines {
    engine: Handle,
    last: Mutex<LastReading>,
}

#[derive(Debug, Default)]
struct LastReading {
    reading: Reading,
    is_fresh_until: Option<Instant>,
    awaited: Option<mpsc::Receiver<(Reading, Duration)>>,
}

type Labels = Vec<(&'static str, String)>;
type Samples = Vec<(Labels, u64)>;

#[derive(Debug, Default)]
struct Reading(BTreeMap<&'static str, (Metric, Samples)>);

impl Collector for Pipelines {
    fn encode(&self, mut encoder: DescriptorEncoder) -> fmt::Result {
        let last = tokio::task::block_in_place(|| {
            let mut last = self.last.lock().unwrap_or_else(PoisonError::into_inner);
            last.refresh(&self.engine);
            last
        });
        for ((name, help, kind), samples) in last.reading.0.values() {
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

impl LastReading {
    fn refresh(&mut self, engine: &Handle) {
        if self.is_fresh_until.is_some_and(|time| Instant::now() < time) {
            return;
        }
        let patience = if self.awaited.is_some() { Duration::ZERO } else { PATIENCE };
        let awaited = self.awaited.get_or_insert_with(|| {
            let (sender, receiver) = mpsc::channel();
            engine.send(move |engine| {
                let started = Instant::now();
                sender.send((Reading::take(engine), started.elapsed())).ok();
            });
            receiver
        });
        if let Ok((reading, took)) = awaited.recv_timeout(patience) {
            *self = Self { reading, is_fresh_until: Some(Instant::now() + took * REST), awaited: None };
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
        let samples = &mut self.0.entry(metric.0).or_insert((metric, Vec::new())).1;
        samples.push((labels.map(|(name, value)| (name, value.into())).collect(), value));
    }

    fn add_pipeline(&mut self, it: &PipelineStatus) {
        self.add(PACKETS, it, &[], it.packets);
        self.add(BYTES, it, &[], it.bytes);
        self.add(LOST_DIGESTS, it, &[], it.lost_digests);
        self.add(HEALTHY, it, &[], it.problem.is_none().into());
        it.drops.iter().for_each(|(reason, count)| self.add(DROPS, it, &[("reason", reason)], *count));
        if let Some(audit) = it.audit {
            for (verdict, count) in
                [("dropped", audit.dropped), ("changed", audit.changed), ("sent", audit.sent)]
            {
                self.add(AUDITED, it, &[("verdict", verdict)], count);
            }
        }
        if let Some(coverage) = &it.coverage {
            self.add(PODS_SELECTED, it, &[], coverage.selected);
            self.add(PODS_COVERED, it, &[], coverage.covered);
        }
        for mode in Mode::ALL {
            let count = it.ports.iter().filter(|port| port.mode == mode).count();
            self.add(PORTS, it, &[("mode", &mode.name().to_lowercase())], count as u64);
        }
        for table in &it.tables {
            for (metric, value) in
                [(ENTRIES, table.entries), (LEARNT, table.learnt), (CAPACITY, table.capacity)]
            {
                self.add(metric, it, &[("table", &table.name)], value.into());
            }
        }
    }

    fn add_counters(
        &mut self,
        pipeline: &PipelineStatus,
        state: &State,
        mut ids: Vec<CounterId>,
        limit: usize,
    ) -> Result<(), p4k_datapath::Error> {
        let mut in_use = 0;
        ids.sort();
        ids.dedup();
        for id in ids {
            let counter = &state.interface().counters[id.index()];
            for_each_cell(state, id, &mut |count, cell| {
                in_use += usize::from(count != Count::default());
                if count == Count::default() || in_use > limit {
                    return;
                }
                let cell = cell();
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
    let own = |counts: &[(CounterId, Count)]| {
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
            visit(own(&state.default_action(table)?.counters), &|| "default".into());
            let keys = &state.interface().tables[table.index()].keys;
            for it in state.entries(table)? {
                visit(own(&it.counters), &|| {
                    let fields = keys.iter().zip(&it.entry.key).map(|(key, matched)| key.print(matched));
                    let priority = (it.entry.priority > 0).then(|| format!("priority {}", it.entry.priority));
                    Vec::from_iter(fields.chain(priority).chain(it.is_learnt.then(|| "learnt".into())))
                        .join(" ")
                });
            }
        }
    }
    Ok(())
}
