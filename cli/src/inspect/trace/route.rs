//! Which pipeline a frame meets next.
//!
//! This is the rule of `p4k/route.h`, which has a worked example, applied to the chains that the agents report.
//! The two must agree, or a trace shows a path that the kernel does not take.

use std::collections::VecDeque;

use p4k_artifact::ports::FROM_HOST;
use p4k_inspect::{ChainEntry, PortStatus};

/// The kernel's `P4K_MAX_DELIVERIES`.
const MAX_DELIVERIES: usize = 4;

/// A pipeline that a frame is to meet, and the ingress port that its program sees.
#[derive(Clone, Debug)]
pub struct Hop {
    pub entry: ChainEntry,
    pub ingress_port: u32,
}

/// What a frame has met on one node, and must still meet.
#[derive(Clone, Debug, Default)]
pub struct Route {
    /// The port whose interface the frame is at. A controller's frame is at none.
    at: Option<PortStatus>,
    /// The frame is on its way out of the node, into that port.
    is_arriving: bool,
    /// The hops that are left of the current chain.
    ahead: VecDeque<Hop>,
    /// Where a tenant has sent the frame, while the platform's pipelines see it first.
    destination: Option<PortStatus>,
    senders: Vec<ChainEntry>,
    /// The length of `senders` when a tenant last sent the frame. Platform pipelines in that prefix see it again.
    tenant_count: usize,
    /// Whether the pipeline that took the frame out of its chain is a tenant's.
    is_sent_by_tenant: bool,
    /// The frame has reached the current pipeline over a link.
    is_linked: bool,
    deliveries: usize,
}

pub enum Next {
    Pipeline(Hop),
    /// The node's own stack takes the frame.
    Stack,
    /// It leaves the node's end of this port.
    Out(Box<PortStatus>),
    /// It has been sent on from an egress chain too often.
    Loop,
    /// A frame from the controller that is passed on goes nowhere.
    Nowhere,
}

impl Route {
    /// For a frame that the node receives from a port.
    pub fn from_port(port: &PortStatus) -> Self {
        Self { at: Some(port.clone()), ahead: hops(port, false, |_| true), ..Self::default() }
    }

    /// For a frame that the node has received from where no pipeline is.
    pub fn in_stack() -> Self {
        Self::from_port(&PortStatus::default())
    }

    /// For a frame that the node sends towards a port.
    pub fn to_port(port: &PortStatus) -> Self {
        let mut route = Self::default();
        route.arrive_at(port.clone());
        route
    }

    /// Leaves out the hops up to and including the first of this pipeline.
    pub fn start_at(&mut self, namespace: &str, pipeline: &str) {
        while self.ahead.pop_front().is_some_and(|hop| !hop.entry.is(namespace, pipeline)) {}
    }

    pub fn pass_on(&mut self, pipeline: &ChainEntry, skip: usize) {
        if !std::mem::take(&mut self.is_linked) {
            let may_skip = |hop: &&Hop| {
                hop.entry.namespace == pipeline.namespace && hop.entry.platform == pipeline.platform
            };
            let skipped = self.ahead.iter().take(skip).take_while(may_skip).count();
            self.ahead.drain(..skipped);
            return;
        }

        // Behind a link the rest of the chain is left out, unless the frame is on its way into the port.
        if !self.is_arriving || self.destination.is_some() {
            self.ahead = self.platform_chain();
        }
    }

    pub fn send_over_link(&mut self, pipeline: &ChainEntry) {
        self.note_sender(pipeline);
        self.is_linked = true;
    }

    pub fn send_to_interface(&mut self, pipeline: &ChainEntry, port: &PortStatus) {
        self.note_sender(pipeline);
        self.is_linked = false;

        let is_there = self.at.as_ref().is_some_and(|at| at.interface == port.interface);
        if !(self.is_arriving && is_there && self.destination.is_none()) {
            self.deliveries += 1;
            self.destination = Some(port.clone());
            self.ahead = self.platform_chain();
        }
    }

    pub fn advance(&mut self) -> Next {
        if self.deliveries > MAX_DELIVERIES {
            return Next::Loop;
        }

        loop {
            while let Some(hop) = self.ahead.pop_front() {
                if hop.ingress_port & FROM_HOST == 0 || !self.has_sent(&hop.entry) {
                    return Next::Pipeline(hop);
                }
            }

            match (self.destination.take(), &self.at) {
                (Some(destination), _) => self.arrive_at(destination),
                (None, Some(port)) if self.is_arriving => return Next::Out(Box::new(port.clone())),
                (None, Some(_)) => return Next::Stack,
                (None, None) => return Next::Nowhere,
            }
        }
    }

    fn arrive_at(&mut self, port: PortStatus) {
        self.ahead = hops(&port, true, |entry| entry.both_ways);
        self.ahead.make_contiguous().sort_by_key(|hop| !hop.entry.platform);
        self.is_arriving = true;
        self.at = Some(port);
    }

    /// The platform pipelines that must still see a frame which a tenant has taken out of its chain.
    fn platform_chain(&self) -> VecDeque<Hop> {
        let must_see = |entry: &ChainEntry| self.is_sent_by_tenant && entry.platform;
        self.at.as_ref().map(|port| hops(port, false, must_see)).unwrap_or_default()
    }

    fn note_sender(&mut self, pipeline: &ChainEntry) {
        if !self.is_linked {
            self.is_sent_by_tenant = !pipeline.platform;
        }

        self.senders.push(pipeline.clone());
        if self.is_sent_by_tenant {
            self.tenant_count = self.senders.len();
        }
    }

    fn has_sent(&self, pipeline: &ChainEntry) -> bool {
        let forgotten = if pipeline.platform { self.tenant_count } else { 0 };
        self.senders[forgotten..].iter().any(|sender| sender.is(&pipeline.namespace, &pipeline.pipeline))
    }
}

fn hops(port: &PortStatus, is_from_host: bool, is_wanted: impl Fn(&ChainEntry) -> bool) -> VecDeque<Hop> {
    let direction = if is_from_host { FROM_HOST } else { 0 };
    let hop = |entry: &ChainEntry| Hop { entry: entry.clone(), ingress_port: entry.port | direction };
    port.chain.iter().filter(|entry| is_wanted(entry)).map(hop).collect()
}
