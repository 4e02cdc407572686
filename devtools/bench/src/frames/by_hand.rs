//! Loads and fills the programs of `by_hand.c`.

use anyhow::{Context, Result};
use libbpf_rs::{Link, MapCore, MapFlags, ObjectBuilder};

use crate::entries::{mac_of, next_hop_of};
use crate::packets::mac;

pub enum HandWritten {
    Switch { stations: usize },
    Router { prefixes: Vec<(u128, u32)> },
}

impl HandWritten {
    /// It forwards from one ifindex to another for as long as the link is kept.
    pub fn attach(&self, object: &[u8], from: u32, to: u32) -> Result<Link> {
        let to = to.to_ne_bytes();
        let (program, map, entries): (_, _, Vec<_>) = match self {
            Self::Switch { stations } => {
                ("forward", "stations", (0..*stations).map(|at| (mac(mac_of(at)), to.to_vec())).collect())
            }
            Self::Router { prefixes } => {
                let mut routes = Vec::new();
                for (index, &(address, length)) in prefixes.iter().enumerate() {
                    let key = [length.to_ne_bytes(), (address as u32).to_be_bytes()].concat();
                    let value = [&to[..], &mac(next_hop_of(index)), &[0; 2]].concat();
                    routes.push((key, value));
                }
                ("route", "routes", routes)
            }
        };

        let mut open = ObjectBuilder::default().open_memory(object)?;
        open.maps_mut()
            .find(|it| it.name() == map)
            .context("no such map")?
            .set_max_entries(entries.len() as u32)?;
        let loaded = open.load()?;

        let map = loaded.maps().find(|it| it.name() == map).context("no such map")?;
        entries.iter().try_for_each(|(key, value)| map.update(key, value, MapFlags::ANY))?;

        let program = loaded.progs_mut().find(|it| it.name() == program).context("no such program")?;
        Ok(program.attach_xdp(from as i32)?)
    }
}
