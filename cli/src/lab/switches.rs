//! Finds each switch's program and entries, and runs the switches as pipelines.

use std::net::Ipv4Addr;
use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow};
use p4k_datapath::Datapath;
use p4k_manifest::bmv2::{self, Topology, TopologySwitch};
use p4k_manifest::{Inputs, Switch};
use p4k_node_agent::api::{Api, LocalSocket};
use p4k_node_agent::engine::{Devices, Engine, Handle};
use tokio::net::TcpListener;

use super::environment;
use crate::exit::{Failure, Outcome};
use crate::run::{self, Session};
use crate::source::{self, Preprocessor};

/// As in the tutorials, the first switch is device 0 at this port, and each further one counts up both.
pub const FIRST_P4RUNTIME_PORT: u16 = 50051;

pub fn describe(
    topology: &Topology,
    topology_path: &Path,
    default_program: Option<&Path>,
    preprocessor: &Preprocessor,
) -> Result<Vec<Switch>, Failure> {
    if topology.switches.is_empty() {
        return Err(Failure::input(anyhow!("{} has no switch", topology_path.display())));
    }

    let finder = Finder { topology_folder: topology_path.parent().unwrap_or(Path::new("")), default_program };
    let describe = |switch: &TopologySwitch| {
        let ends = topology.links.iter().flat_map(|link| &link.ends).filter(|end| end.node == switch.name);
        let entries = [&switch.cli_input, &switch.runtime_json].into_iter().flatten();

        anyhow::Ok(Switch {
            name: switch.name.clone(),
            entries: entries.map(|path| finder.file(path)).collect::<Result<_, _>>()?,
            program: finder.program(switch)?,
            include: preprocessor.folders().0,
            defines: preprocessor.defines(),
            ports: ends.filter_map(|end| Some((end.port?, end.interface.clone()))).collect(),
            cpu_port: switch.cpu_port,
        })
    };

    let switches =
        topology.switches.iter().map(|it| describe(it).with_context(|| format!("switch {}", it.name)));
    switches.collect::<Result<_, _>>().map_err(Failure::Environment)
}

/// Finds the files that a topology names: from the current folder, as the tutorials do, or else from its own.
struct Finder<'a> {
    topology_folder: &'a Path,
    default_program: Option<&'a Path>,
}

impl Finder<'_> {
    fn file(&self, path: &Path) -> anyhow::Result<PathBuf> {
        let found = [path.into(), self.topology_folder.join(path)].into_iter().find(|path| path.is_file());
        found.ok_or_else(|| anyhow!("cannot read {}: there is no such file", path.display()))
    }

    fn program(&self, switch: &TopologySwitch) -> anyhow::Result<PathBuf> {
        match (&switch.program, self.default_program) {
            (Some(named), _) if source::is_p4(named) => self.file(named),
            (Some(compiled), _) => self.source_of(compiled).ok_or_else(|| {
                anyhow!("p4k compiles programs itself, and finds no P4 file for {}", compiled.display())
            }),
            (None, Some(default)) => Ok(default.into()),
            (None, None) => {
                let runtime_json = switch.runtime_json.as_ref().and_then(|path| self.file(path).ok());
                let compiled = runtime_json.and_then(|path| bmv2::compiled_program(&path));
                let found =
                    compiled.and_then(|compiled| self.source_of(&compiled)).or_else(|| self.only_program());
                found.ok_or_else(|| anyhow!("it names no program; give one with --program"))
            }
        }
    }

    fn source_of(&self, compiled: &Path) -> Option<PathBuf> {
        let same_name = self.default_program.filter(|default| default.file_stem() == compiled.file_stem());
        let folders = Vec::from_iter(
            self.default_program.and_then(Path::parent).into_iter().chain([self.topology_folder]),
        );

        same_name.map(PathBuf::from).or_else(|| bmv2::source_of(compiled, &folders))
    }

    /// The P4 file of the first folder that has any, if it has just one.
    fn only_program(&self) -> Option<PathBuf> {
        let programs_in = |folder: &Path| {
            let entries = std::fs::read_dir(Path::new(".").join(folder)).into_iter().flatten().flatten();
            Vec::from_iter(
                entries.map(|entry| folder.join(entry.file_name())).filter(|path| source::is_p4(path)),
            )
        };

        let mut folders = [Path::new(""), self.topology_folder].into_iter().map(programs_in);
        let [only] = folders.find(|programs| !programs.is_empty())?.try_into().ok()?;
        Some(only)
    }
}

/// Calls `on_ready` whenever all the switches' files are in effect. Returns only if something fails.
pub fn serve(switches: Vec<Switch>, on_ready: impl FnMut()) -> Outcome {
    let devices: Vec<_> = switches.iter().map(Switch::pipeline).zip(0..).collect();
    let ports = (FIRST_P4RUNTIME_PORT..=u16::MAX).take(devices.len());
    let session = Session::read(Inputs { switches, ..Inputs::default() }, run::this_node())?;

    let datapath = Datapath::ephemeral().map_err(Failure::environment)?;
    let mut engine = Engine::new(datapath).map_err(Failure::environment)?;
    engine.assign_device_ids(devices);
    engine.serve_controllers(Devices::Numbered);
    let engine = Handle::spawn(engine).map_err(Failure::environment)?;

    run::runtime()?.block_on(async {
        let api = Api::new(engine.clone());
        let socket = LocalSocket::bind(Some(Path::new(environment::SOCKET))).map_err(Failure::environment)?;
        tokio::spawn(api.clone().serve_socket(socket));

        for port in ports {
            let listener =
                TcpListener::bind((Ipv4Addr::LOCALHOST, port)).await.map_err(Failure::environment)?;
            tokio::spawn(api.clone().serve_plain_p4runtime(listener));
        }

        session.follow(&engine, on_ready).await
    })
}
