//! `p4k capture`.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, IsTerminal, Write};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, anyhow};
use futures::StreamExt;
use p4k_artifact::names::NameError;
use p4k_inspect::{Captured, PortStatus, Query, Selection};
use pcap_file::DataLink;
use pcap_file::pcapng::PcapNgWriter;
use pcap_file::pcapng::blocks::enhanced_packet::{EnhancedPacketBlock, EnhancedPacketOption};
use pcap_file::pcapng::blocks::interface_description::{
    InterfaceDescriptionBlock, InterfaceDescriptionOption,
};

use super::agents::{Agents, Target};
use crate::exit::{Failure, Outcome};
use crate::terminal;

/// pcapng's flags for a frame's direction, here as the pipeline sees it.
const INBOUND: u32 = 1;
const OUTBOUND: u32 = 2;

#[derive(clap::Args)]
pub struct Args {
    pipeline: String,
    /// Listen only on this port (a name or a number) or pod; repeat it for several
    #[arg(short, long = "port", alias = "pod", value_name = "PORT")]
    ports: Vec<String>,
    /// The file to write [default: standard output]
    #[arg(short = 'w', long, short_alias = 'o', alias = "output", value_name = "FILE")]
    write: Option<PathBuf>,
    /// Stop after this many frames
    #[arg(short, long, value_name = "N")]
    count: Option<u64>,
    /// Stop after this many seconds
    #[arg(long, value_name = "SECONDS", value_parser = seconds)]
    duration: Option<Duration>,
    /// Keep only so many bytes of each frame
    #[arg(short, long, value_name = "BYTES", default_value_t = 262_144, value_parser = clap::value_parser!(u32).range(1..))]
    snaplen: u32,
}

struct Recorder {
    file: PcapNgWriter<Vec<u8>>,
    sink: Box<dyn Write>,
    /// The file's number for each node's port.
    interfaces: BTreeMap<(String, u32), u32>,
    frames: u64,
}

fn seconds(text: &str) -> anyhow::Result<Duration> {
    Ok(Duration::try_from_secs_f64(text.strip_suffix('s').unwrap_or(text).parse()?)?)
}

pub async fn run(args: Args, target: Target) -> Outcome {
    let path = args.write.as_ref().filter(|path| path.as_os_str() != "-");
    if path.is_none() && io::stdout().is_terminal() {
        return Err(Failure::environment(anyhow!(
            "pcapng is binary; write it with -w FILE, or pipe it to `tshark -r -`"
        )));
    }

    let agents = Agents::find(&target).await?;
    let snapshots = agents.read(&args.pipeline, Selection::default()).await?;
    let ports: Vec<_> = snapshots.into_iter().flat_map(|snapshot| snapshot.status.ports).collect();
    check_ports(&args.ports, &ports).map_err(Failure::Input)?;

    let query = Query::Capture { ports: args.ports.clone(), snap_bytes: args.snaplen };
    let items = agents.follow::<Captured>(&args.pipeline, query).await?;
    let stop = async {
        tokio::select! {
            _ = p4k_service::terminated() => {}
            () = tokio::time::sleep(args.duration.unwrap_or(Duration::MAX)) => {}
        }
    };
    let mut items = std::pin::pin!(items.take_until(stop));

    let record = async {
        let sink: Box<dyn Write> = match path {
            Some(path) => {
                Box::new(File::create(path).with_context(|| format!("cannot write {}", path.display()))?)
            }
            None => Box::new(io::stdout()),
        };
        let mut recorder = Recorder::new(sink)?;

        while recorder.flush()? && args.count.is_none_or(|count| recorder.frames < count) {
            match items.next().await {
                Some((node, Ok(item))) => recorder.record(node, item, args.snaplen)?,
                Some((node, Err(error))) => terminal::report("warning", &format!("node {node}: {error:#}")),
                None => break,
            }
        }

        eprintln!("{} frames captured", recorder.frames);
        Ok(())
    };
    record.await.map_err(Failure::Environment)
}

fn check_ports(wanted: &[String], ports: &[PortStatus]) -> anyhow::Result<()> {
    if let Some(unknown) = wanted.iter().find(|word| !ports.iter().any(|port| port.answers_to(word))) {
        return Err(unknown_port(unknown, ports).into());
    }

    let is_wanted = |port: &&PortStatus| wanted.is_empty() || wanted.iter().any(|word| port.answers_to(word));
    let can_listen = ports.iter().filter(is_wanted).any(|port| port.mode.is_up() && port.interface.is_some());
    if can_listen {
        Ok(())
    } else {
        Err(anyhow!("there is no interface to listen on: the ports are links, or down"))
    }
}

pub fn unknown_port<'a>(word: &str, ports: impl IntoIterator<Item = &'a PortStatus>) -> NameError {
    let names = ports
        .into_iter()
        .flat_map(|port| [Some(&*port.name), port.pod.as_ref().map(|pod| &*pod.name)])
        .flatten();
    NameError::unknown("port", word, std::collections::BTreeSet::from_iter(names))
}

impl Recorder {
    fn new(sink: Box<dyn Write>) -> anyhow::Result<Self> {
        Ok(Self { file: PcapNgWriter::new(Vec::new())?, sink, interfaces: BTreeMap::new(), frames: 0 })
    }

    fn record(&mut self, node: String, item: Captured, snaplen: u32) -> anyhow::Result<()> {
        match item {
            Captured::Listening { port, blind_spot } => {
                let name =
                    format!("{node}/{}", port.pod.as_ref().map_or(port.name.clone(), |pod| pod.to_string()));
                let description = format!("port {} ({}), {}", port.id, port.name, port.far_end());
                eprintln!("listening on {name}: {description}");
                if let Some(why) = &blind_spot {
                    terminal::report("warning", &format!("{name}: {why}"));
                }

                let options = vec![
                    InterfaceDescriptionOption::IfName(name.into()),
                    InterfaceDescriptionOption::IfDescription(description.into()),
                ];
                self.file.write_pcapng_block(InterfaceDescriptionBlock {
                    linktype: DataLink::ETHERNET,
                    snaplen,
                    options,
                })?;
                self.interfaces.insert((node, port.id), self.file.interfaces().len() as u32 - 1);
            }
            Captured::Frame { port, time, is_from_port, length, hex } => {
                let interface_id =
                    *self.interfaces.get(&(node, port)).context("a frame came from an unknown port")?;
                self.file.write_pcapng_block(EnhancedPacketBlock {
                    interface_id,
                    timestamp: time,
                    original_len: length,
                    data: hex::decode(hex)?.into(),
                    options: vec![EnhancedPacketOption::Flags(if is_from_port { INBOUND } else { OUTBOUND })],
                })?;
                self.frames += 1;
            }
        }
        Ok(())
    }

    /// Writes whole blocks, so that the file can be read at any time. Returns false if the pipe is closed.
    fn flush(&mut self) -> io::Result<bool> {
        let blocks = std::mem::take(self.file.get_mut());
        match self.sink.write_all(&blocks).and_then(|()| self.sink.flush()) {
            Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(false),
            outcome => outcome.map(|()| true),
        }
    }
}
