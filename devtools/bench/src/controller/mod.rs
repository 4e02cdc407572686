//! A P4Runtime controller's single reads and writes, over loopback to the agent's own server and engine. Each request
//! waits for the one before it.

mod client;
mod messages;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use p4k_artifact::state::{Entry, Match, Target};
use p4k_artifact::{Artifact, PipelineName};
use p4k_crds::release::{ArtifactRef, Revision};
use p4k_datapath::Datapath;
use p4k_node_agent::api::Api;
use p4k_node_agent::engine::{DesiredPipeline, Devices, Engine, Handle};
use p4k_p4runtime::p4info::{self, Format};
use serde_json::{Value, json};
use tokio::net::TcpListener;

use self::client::Client;
use self::messages::{Action, FieldMatch, MatchValue, Param, TableAction, TableEntry, UpdateType};
use crate::entries::{self, IPV4_LENGTHS, Routes};
use crate::options::Options;
use crate::programs::Source;
use crate::report::{Samples, print_table};

const SIZES: [usize; 2] = [1_000, 100_000];
/// The entries that come and go while writes are timed.
const SPARE: usize = 500;
const FILLING_BATCH: usize = 20_000;
const READS: usize = 2_000;
/// Long enough to include the agent's saving of the writes, which it does each second.
const WRITING_TIME: Duration = Duration::from_secs(3);

struct TableKind {
    name: &'static str,
    program: &'static str,
    table: &'static str,
    entries: fn(usize) -> Vec<Entry>,
}

const KINDS: [TableKind; 2] = [
    TableKind { name: "Exact", program: "switch.p4", table: "stations", entries: entries::stations },
    TableKind {
        name: "IPv4 prefixes",
        program: "router4.p4",
        table: "routes",
        entries: |count| Routes::new(32, IPV4_LENGTHS, count).entries(),
    },
];

struct Figures {
    read_microseconds: f64,
    writes_a_second: f64,
}

pub fn run(options: &Options) -> Result<()> {
    eprintln!("measuring a controller's requests");
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;

    let mut rows = Vec::new();
    for kind in KINDS {
        let capacity = SIZES[1] + SPARE;
        let artifact = Source::own(kind.program, &[&format!("SIZE={capacity}")]).compile()?;
        let entries = encode(&artifact, kind.table, &(kind.entries)(capacity))?;

        let measure = |size| runtime.block_on(measure(&artifact, &entries[..size + SPARE], options));
        let small = measure(SIZES[0])?;
        let large = measure(SIZES[1])?;

        rows.push(vec![
            kind.name.to_owned(),
            format!("{:.0}", small.read_microseconds),
            format!("{:.0}", large.read_microseconds),
            format!("{:.2}", large.read_microseconds / small.read_microseconds),
            format!("{:.0}", small.writes_a_second),
            format!("{:.0}", large.writes_a_second),
        ]);
    }

    let header =
        ["Table", "Keyed read at 1,000, µs", "At 100,000", "Ratio", "Writes a second at 1,000", "At 100,000"];
    print_table("A controller's single requests", &header, rows);
    Ok(())
}

async fn measure(artifact: &Arc<Artifact>, entries: &[TableEntry], options: &Options) -> Result<Figures> {
    let (engine, address) = serve(artifact).await?;
    let mut client = Client::connect(address).await?;

    let (resident, spare) = entries.split_at(entries.len() - SPARE);
    for batch in resident.chunks(FILLING_BATCH) {
        client.write(UpdateType::Insert, batch).await?;
    }
    engine.call(Engine::run_periodic_tasks).await?;

    let mut reads = Samples::default();
    for turn in 0..READS * options.patience as usize {
        let entry = &resident[turn * 7919 % resident.len()];
        let started = Instant::now();
        let found = client.read(&TableEntry { action: None, ..entry.clone() }).await?;
        reads.push(started.elapsed().as_secs_f64() * 1e6);
        ensure!(found == std::slice::from_ref(entry), "{entry:?} reads back as {found:?}");
    }

    // The server refuses to insert an entry that is there, or to delete one that is not.
    let started = Instant::now();
    let mut writes = 0.0;
    while started.elapsed() < WRITING_TIME * options.patience {
        for kind in [UpdateType::Insert, UpdateType::Delete] {
            for entry in spare.chunks(1) {
                client.write(kind, entry).await?;
                writes += 1.0;
            }
        }
    }
    let writes_a_second = writes / started.elapsed().as_secs_f64();

    client.write(UpdateType::Insert, &spare[..1]).await?;
    ensure!(client.read(&spare[0]).await? == spare[..1], "an inserted entry is not in the kernel");
    ensure!(client.read(&spare[1]).await?.is_empty(), "a deleted entry is still in the kernel");

    engine.stop().await?;
    Ok(Figures { read_microseconds: reads.median(), writes_a_second })
}

/// Runs the program, with no ports, as the first device of a new engine.
async fn serve(artifact: &Arc<Artifact>) -> Result<(Handle, SocketAddr)> {
    let mut engine = Engine::new(Datapath::ephemeral()?)?;
    let (reference, _) = ArtifactRef::publish(&artifact.to_bytes()?, String::new(), 0);
    engine.world.artifacts.insert(reference.digest.clone(), Ok(artifact.clone()));

    let revision =
        Some(Revision::new(reference, &serde_json::from_value(json!({ "source": {}, "mode": "TC" }))?));
    let pipeline = DesiredPipeline { uid: "bench".into(), revision, ..DesiredPipeline::default() };
    engine.world.pipelines.insert(PipelineName::new("default", "bench"), pipeline);
    engine.world.is_complete = true;
    engine.serve_controllers(Devices::Numbered);
    engine.reconcile();

    let engine = Handle::spawn(engine)?;
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let address = listener.local_addr()?;
    tokio::spawn(Api::new(engine.clone()).serve_plain_p4runtime(listener));
    Ok((engine, address))
}

/// For a table with one key, whose entries run its first action.
fn encode(artifact: &Artifact, table: &str, entries: &[Entry]) -> Result<Vec<TableEntry>> {
    let info: Value = serde_json::from_slice(&p4info::write(&artifact.interface, Format::Json)?)?;
    let mut tables = info["tables"].as_array().into_iter().flatten();
    let table = tables.find(|it| it["preamble"]["alias"] == table).context("the P4Info lacks the table")?;

    let id = |value: &Value| value.as_u64().map(|id| id as u32).context("the P4Info lacks an id");
    let table_id = id(&table["preamble"]["id"])?;
    let action_id = id(&table["actionRefs"][0]["id"])?;

    let encode = |entry: &Entry| {
        let form = |value: &p4k_artifact::Value, prefix_len| {
            Some(MatchValue { value: value.0.to_bytes_be(), prefix_len })
        };
        let (exact, lpm) = match &entry.key[..] {
            [Match::Exact(value)] => (form(value, 0), None),
            [Match::Prefix { value, length }] => (None, form(value, *length)),
            _ => return None,
        };

        let Target::Action(call) = &entry.target else { return None };
        let params =
            (1..).zip(&call.params).map(|(param_id, it)| Param { param_id, value: it.0.to_bytes_be() });
        let action = Some(TableAction { action: Some(Action { action_id, params: params.collect() }) });
        Some(TableEntry { table_id, matches: vec![FieldMatch { field_id: 1, exact, lpm }], action })
    };
    entries.iter().map(encode).collect::<Option<_>>().context("an entry is of another form")
}
