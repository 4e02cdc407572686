//! What `p4k run` is to run: manifests, or a program with its ports as `simple_switch` takes them.

use std::path::{Path, PathBuf};

use anyhow::anyhow;
use p4k_manifest::{Inputs, Switch, bmv2};

use crate::exit::Failure;
use crate::source::{self, Preprocessor};

#[derive(clap::Args)]
pub struct Files {
    /// Manifests, folders of them or kustomizations; or a P4 program, and files with its entries
    #[arg(value_name = "PATH", required = true)]
    pub paths: Vec<PathBuf>,
    /// Make this interface the program's port ID; repeat it for each port
    #[arg(short = 'i', long = "interface", value_name = "ID@INTERFACE", value_parser = port)]
    ports: Vec<(u32, String)>,
    /// simple_switch_CLI commands, or runtime JSON; repeat it for several files
    #[arg(long, value_name = "FILE")]
    entries: Vec<PathBuf>,
    /// The number by which a v1model program knows the CPU port [default: 510]
    #[arg(long, value_name = "ID")]
    cpu_port: Option<u32>,
    #[command(flatten)]
    preprocessor: Preprocessor,
}

fn port(text: &str) -> Result<(u32, String), &'static str> {
    let (id, interface) =
        text.split_once('@').ok_or("write the port's number and the interface, as in 1@eth0")?;
    Ok((id.parse().map_err(|_| "the port's number comes first, as in 1@eth0")?, interface.into()))
}

impl Files {
    pub fn inputs(&self) -> Result<Inputs, Failure> {
        self.paths.iter().chain(&self.entries).try_for_each(|path| source::require(path))?;

        let (programs, others): (Vec<_>, Vec<_>) =
            self.paths.iter().cloned().partition(|path| is_program(path));
        let (mut entries, manifests): (Vec<_>, Vec<_>) =
            others.into_iter().partition(|path| bmv2::holds_entries(path));
        entries.extend(self.entries.iter().cloned());

        // Beside manifests, a P4 file is taken for one that they use, unless there are ports for it.
        if self.ports.is_empty() && (programs.is_empty() || !manifests.is_empty()) {
            return self.manifests();
        }

        let [program] = &programs[..] else {
            let message = match programs.len() {
                0 => "-i needs a P4 program; p4k compiles the .p4 file itself, and does not read p4c's JSON",
                _ => "give one P4 program; it finds the files that it includes by itself",
            };
            return Err(Failure::environment(anyhow!(message)));
        };
        self.check_ports()?;

        let switch = Switch {
            name: program.file_stem().unwrap_or_default().to_string_lossy().into(),
            program: program.clone(),
            include: self.preprocessor.folders().0,
            defines: self.preprocessor.defines(),
            ports: self.ports.clone(),
            cpu_port: self.cpu_port,
            entries,
        };
        Ok(Inputs { paths: manifests, switches: vec![switch], entries: Vec::new() })
    }

    fn manifests(&self) -> Result<Inputs, Failure> {
        if self.cpu_port.is_some() || !self.preprocessor.is_empty() {
            let advice = "a manifest has `source.defines`, where P4K_CPU_PORT sets the CPU port";
            return Err(Failure::environment(anyhow!(
                "--cpu-port, -I and -D go with a P4 program and -i; {advice}"
            )));
        }
        Ok(Inputs { paths: self.paths.clone(), switches: Vec::new(), entries: self.entries.clone() })
    }

    fn check_ports(&self) -> Result<(), Failure> {
        for (index, (id, interface)) in self.ports.iter().enumerate() {
            let mut earlier = self.ports[..index].iter();
            if let Some((first_id, first)) = earlier.find(|other| other.0 == *id || other.1 == *interface) {
                let clash = format!("-i {first_id}@{first} and -i {id}@{interface}");
                return Err(Failure::environment(anyhow!(
                    "{clash}: a port has one number and one interface"
                )));
            }
        }
        Ok(())
    }
}

fn is_program(path: &Path) -> bool {
    source::is_p4(path) && !path.is_dir()
}
