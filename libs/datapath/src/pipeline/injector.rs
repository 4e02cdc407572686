//! Sends the controller's frames into a pipeline, as P4Runtime's packet-out does.

use std::os::fd::AsFd;

use libbpf_rs::libbpf_sys::BPF_PROG_TYPE_SCHED_CLS;
use libbpf_rs::{TC_INGRESS, TcHook};
use nix::net::if_::if_nametoindex;

use crate::error::{Doing, Result};
use crate::kernel::assembly;
use crate::net::IfIndex;
use crate::sandbox::{Namespace, Tap};

const MTU: u32 = 65535;
const TC_DROP: i32 = 2;
/// After the hook, whether that is in tcx or a filter.
const DROP_PRIORITY: u32 = 100;

/// A veth whose frames enter one pipeline from the CPU port, in TC. What the pipeline passes on is dropped.
///
/// Only the socket holds the far end's namespace, so the veth goes with this value, or with the process.
#[derive(Debug)]
pub struct PacketInjector {
    pub(crate) interface: IfIndex,
    tap: Tap,
}

impl PacketInjector {
    pub(crate) fn create() -> Result<Self> {
        let name = format!("p4k{:08x}", rand::random::<u32>());
        let far_namespace = Namespace::create(|| Ok(()))?;
        Namespace::current()?.add_veth(&name, &far_namespace, "far", MTU)?;
        let index = if_nametoindex(&*name).doing("find a new veth")?;

        // This filter keeps what the pipeline passes on from reaching the node's stack.
        let dropper = assembly::load(BPF_PROG_TYPE_SCHED_CLS, &assembly::returning(TC_DROP))
            .doing("load a BPF program")?;
        let mut filter = TcHook::new(dropper.as_fd());
        filter.ifindex(index as i32).attach_point(TC_INGRESS).priority(DROP_PRIORITY);
        filter.create().and_then(|mut filter| filter.attach()).doing("add a TC filter")?;

        let tap = far_namespace.run(|| Tap::open("far"))??;
        Ok(Self { interface: IfIndex(index), tap })
    }

    pub fn send(&self, frame: &[u8]) -> Result<()> {
        self.tap.send(frame)
    }
}
