//! The six TC filters of a detour; `bpf/detour.c` has their programs.
//!
//! They are clsact filters even where the kernel has tcx. A link would stay on an SR-IOV function when that returns
//! to the node and goes to another pod, whereas a filter ends when its interface leaves the namespace.

use std::io;
use std::os::fd::AsFd;

use libbpf_rs::TcHook;

use crate::Xdp2Tc;
use crate::abi::{Config, Hook};
use crate::error::{Doing, Error, Result};
use crate::hooks::clsact;
use crate::hooks::filter::{Position, filter};
use crate::kernel::loader;
use crate::net::{IfIndex, PodInterface};

const OBJECT: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/detour.o"));

/// The same in every process, so that a restart's programs know the frames that the old ones have marked.
const MARK: u64 = u64::from_be_bytes(*b"p4kdetou");
const HANDLE: u32 = u32::from_be_bytes(*b"p4kd");
/// On the pod's interface, others' filters would see each frame twice if they came first.
const FIRST: Position = Position { priority: 1, handle: HANDLE };
/// On the veths, p4k's hooks come first.
const LAST: Position = Position { priority: 0xffff, handle: HANDLE };

/// The ends of a detour's veths.
#[derive(Clone, Copy)]
pub struct Indexes {
    pub port: IfIndex,
    pub port_in_pod: IfIndex,
    pub uplink: IfIndex,
    pub uplink_in_pod: IfIndex,
}

struct Filter {
    interface: IfIndex,
    hook: Hook,
    position: Position,
}

/// Attaches the missing filters, or with `replace` all.
pub fn attach_in_node(veths: Indexes, replace: bool) -> Result<()> {
    Filter::on_veth(veths.port).attach("p4k_relay", veths.uplink, replace)?;
    Filter::on_veth(veths.uplink).attach("p4k_relay", veths.port, replace)
}

/// The same inside the pod. Frames are diverted only once their way back is complete.
pub fn attach_in_pod(veths: Indexes, interface: &PodInterface, replace: bool) -> Result<()> {
    Filter::on_veth(veths.port_in_pod).attach("p4k_resume_in", interface.index, replace)?;
    Filter::on_veth(veths.uplink_in_pod).attach("p4k_resume_out", interface.index, replace)?;

    let at_ingress = if interface.mac == [0; 6] { "p4k_divert_l3" } else { "p4k_divert" };
    Filter::diverting(interface.index, Hook::Egress).attach("p4k_divert", veths.port_in_pod, replace)?;
    Filter::diverting(interface.index, Hook::Ingress).attach(at_ingress, veths.uplink_in_pod, replace)
}

/// Stops diverting an interface's frames, from inside its pod.
pub fn detach_from(interface: IfIndex) {
    for hook in [Hook::Egress, Hook::Ingress] {
        // This fails only if the filter or the interface has gone already.
        Filter::diverting(interface, hook).without_program().detach().ok();
    }
}

impl Filter {
    fn on_veth(interface: IfIndex) -> Self {
        Self { interface, hook: Hook::Ingress, position: LAST }
    }

    fn diverting(interface: IfIndex, hook: Hook) -> Self {
        Self { interface, hook, position: FIRST }
    }

    /// libbpf-rs wants a descriptor even for the calls that use none.
    fn without_program(&self) -> TcHook {
        filter(io::stdin().as_fd(), self.interface, self.hook, self.position)
    }

    fn attach(&self, name: &str, target: IfIndex, replace: bool) -> Result<()> {
        if !replace && self.without_program().query().is_ok() {
            return Ok(());
        }

        let config = Config { secret: MARK, slot: target.0, xdp2tc: Xdp2Tc::CpuMap };
        let program = loader::load(loader::open(OBJECT, config, &[name])?)?.program(name)?;

        let mut filter = filter(program.as_fd(), self.interface, self.hook, self.position);
        match clsact::qdisc(self.interface)?.as_deref() {
            None => _ = filter.create().doing("add a clsact qdisc")?,
            Some("clsact") => {}
            Some(_) => {
                return Err(Error::Unsupported("its ingress qdisc leaves no room for a clsact qdisc".into()));
            }
        }
        filter.replace(true).attach().map(drop).doing("add a TC filter")
    }
}
