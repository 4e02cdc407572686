//! What the wiring is worked out from.

use std::collections::BTreeMap;

use p4k_artifact::Traits;

use crate::net::IfIndex;
use crate::{Pipeline, PipelineName};

/// A pipeline that has a program in the kernel.
#[derive(Clone, Copy, Debug)]
pub struct LoadedPipeline<'a> {
    pub pipeline: &'a Pipeline,
    pub slot: u32,
    /// `has_xdp` says whether the XDP program is loaded.
    pub traits: Traits,
    /// It may send a frame to a port of its choice, not only pass it on or drop it.
    pub forwards: bool,
    pub takes_jumbo_in_xdp: bool,
    /// Its program knows nothing of routes, and so sends frames past other pipelines.
    pub is_format_1: bool,
    pub is_platform: bool,
    pub is_audit: bool,
    /// The veth of its packet injector.
    pub injector: Option<IfIndex>,
}

pub type LoadedPipelines<'a> = BTreeMap<&'a PipelineName, LoadedPipeline<'a>>;

/// Interfaces that can neither run XDP nor take its redirects, and why.
pub type XdpRefusals = BTreeMap<IfIndex, String>;
