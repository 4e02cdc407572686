//! The hook programs on interfaces, and the entries that lead them to chains.
//!
//! Pipelines are never attached to an interface. It has up to three small hook programs instead, at XDP, TC
//! ingress and TC egress. A hook reads its word of `p4k_entries`, which is the first hop of a chain in `p4k_hops`,
//! and tail-calls that hop's program. A pipeline that passes the frame on tail-calls the next hop's.
//!
//! Say that the veth with ifindex 17 has slot 5, and is port 1 of a firewall and port 3 of a router:
//!
//! ```text
//! p4k_entries                  p4k_hops                            p4k_tc_progs
//! 5 * 3 + 0  XDP       0
//! 5 * 3 + 1  ingress   8 --->   8  program 2, ingress port 1 --->  2  the firewall
//! 5 * 3 + 2  egress    0        9  program 6, ingress port 3 --->  6  the router
//!                              10  end: the kernel gets the frame
//! ```
//!
//! To add, remove, reorder or replace pipelines, the loader writes a new chain and stores its first hop in place
//! of the 8. Nothing is detached, so a frame meets either the old chain or the new one.
//!
//! The pins of this veth's hooks are in the folder `interfaces/17-5`, from which a restart adopts them.

mod attachment;
pub(crate) mod clsact;
pub(crate) mod filter;
mod interface;
mod lifecycle;
mod owner;
mod pod;
mod release;
mod repair;
mod tc_programs;

use std::collections::BTreeMap;
use std::path::PathBuf;

use self::interface::HookedInterface;
use self::owner::{DatapathIdentity, Owner};
pub use self::tc_programs::{any_foreign_filter, any_foreign_in_tcx};
use crate::abi::{Hook, InterfaceRecord};
use crate::error::Result;
use crate::kernel::{WordArray, bpffs};
use crate::net::IfIndex;
use crate::net::namespace::NamespaceFinder;

#[derive(Debug)]
pub struct Hooks {
    folder: PathBuf,
    /// The map `p4k_entries`.
    entries: WordArray,
    /// The map `p4k_hooked`.
    records: WordArray,
    identity: DatapathIdentity,
    namespaces: NamespaceFinder,
    interfaces: BTreeMap<IfIndex, HookedInterface>,
}

impl Hooks {
    /// Takes over the hooks whose pins an earlier process left in `folder`.
    pub fn adopt(folder: PathBuf, entries: WordArray, records: WordArray) -> Result<Self> {
        let identity = DatapathIdentity::of(entries.map())?;
        let first_hops = entries.read_all()?;
        let all_records = records.read_all()?;

        let mut interfaces = BTreeMap::new();
        for name in bpffs::list(&folder)? {
            let Some((index, slot)) = name.split_once('-') else { continue };
            let (Ok(index), Ok(slot)) = (index.parse().map(IfIndex), slot.parse()) else { continue };

            let mut hooked = HookedInterface::adopt(folder.join(name), index, slot, &first_hops, &identity);
            hooked.record = InterfaceRecord::decode(&all_records, slot);
            interfaces.insert(index, hooked);
        }

        Ok(Self { folder, entries, records, identity, namespaces: NamespaceFinder::new()?, interfaces })
    }

    pub fn attached(&self) -> Vec<(IfIndex, Hook)> {
        let mut attached = Vec::new();
        for (&index, hooked) in &self.interfaces {
            attached.extend(hooked.hooks.keys().map(|&hook| (index, hook)));
        }
        attached
    }

    /// The veths whose pods have the hook.
    pub fn attached_in_pods(&self) -> Vec<IfIndex> {
        self.interfaces
            .iter()
            .filter(|(_, hooked)| hooked.in_pod.is_some())
            .map(|(index, _)| *index)
            .collect()
    }

    /// The first hop of the hook's chain, if it is attached.
    pub fn entry(&self, index: IfIndex, hook: Hook) -> Option<u32> {
        self.interfaces.get(&index)?.hooks.get(&hook).map(|attached| attached.first_hop)
    }

    /// Has an attached hook run the chain that starts at `first_hop`.
    pub fn set_entry(&mut self, index: IfIndex, hook: Hook, first_hop: u32) -> Result<()> {
        let Some(hooked) = self.interfaces.get_mut(&index) else { return Ok(()) };
        let Some(attached) = hooked.hooks.get_mut(&hook) else { return Ok(()) };

        if attached.first_hop != first_hop {
            self.entries.write(hook.entry(hooked.slot), &[first_hop.into()])?;
            attached.first_hop = first_hop;
        }
        Ok(())
    }

    /// Changes what the hooks know of their interface.
    pub fn edit_record(&mut self, index: IfIndex, edit: impl FnOnce(&mut InterfaceRecord)) -> Result<()> {
        let Some(hooked) = self.interfaces.get_mut(&index) else { return Ok(()) };
        let mut record = hooked.record;
        edit(&mut record);

        if record != hooked.record {
            self.records.write(hooked.slot * InterfaceRecord::WORDS, &record.encode())?;
            hooked.record = record;
        }
        Ok(())
    }

    /// Whether the program with this id is one of this datapath's hooks.
    pub fn is_ours(&self, program: u32) -> bool {
        self.identity.owner(program) == Owner::Us
    }
}
