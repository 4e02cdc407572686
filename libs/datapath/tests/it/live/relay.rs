//! The builds of `relay.p4`, and pipelines that run them.
//!
//! The program looks up a probe's ingress port and class. It then sends the probe to a port, and appends a stamp to
//! it. The stamps form a trail, which shows what pipelines the probe has met, and in what order.

use std::collections::BTreeMap;
use std::sync::{Arc, LazyLock};

use p4k_artifact::state::{ActionCall, Batch, Entry, Match, PipelineState, TableState, Target};
use p4k_artifact::{ActionId, Artifact, PortId, TableId, Value};
use p4k_compiler::{Options, frontend};
use p4k_datapath::{Mode, Offloads, Pipeline, PipelineName, Port, Traffic};

pub type Build = LazyLock<Arc<Artifact>>;

pub static PLAIN: Build = LazyLock::new(|| build(&[("STAMP_OFFSET", "0")]));
/// Its stamps are 100 higher, and it can multicast and set a class of service.
pub static COPYING: Build = LazyLock::new(|| build(&[("STAMP_OFFSET", "100"), ("COPIES", "1")]));

pub const PASS_ON: u32 = 0;

#[derive(Clone, Copy, Debug)]
pub enum RelayAction {
    Send { port: u32, stamp: u8 },
    Queue { port: u32, class_of_service: u8 },
    Copy { group: u32 },
}

/// An ingress port, a probe's class, and an action. `None` matches anything, and the first matching rule wins.
pub type Rule = (Option<u32>, Option<u8>, RelayAction);

pub fn build(defines: &[(&str, &str)]) -> Arc<Artifact> {
    let files = BTreeMap::from([("relay.p4".to_owned(), include_str!("relay.p4"))]);
    let defines: Vec<_> = defines.iter().map(|&(name, value)| (name.into(), value.into())).collect();
    let program = frontend::compile(&files, "relay.p4", &defines).unwrap().program;
    Arc::new(p4k_compiler::build(&program, &Options { xdp: true }).unwrap())
}

pub fn send(port: u32, stamp: u8) -> RelayAction {
    RelayAction::Send { port, stamp }
}

pub fn name(name: &str) -> PipelineName {
    PipelineName::new("test", name)
}

pub fn both(interface: &str) -> Port {
    Port::Interface { name: interface.into(), traffic: Traffic::Both, offloads: Offloads::Auto }
}

pub fn link(pipeline: &str, port: u32) -> Port {
    Port::Link { pipeline: name(pipeline), port: PortId(port) }
}

/// A pipeline that runs `build` with these rules. `ports` are numbered from 1.
pub fn relay(build: &Arc<Artifact>, mode: Mode, ports: &[Port], rules: &[Rule]) -> Pipeline {
    let table = &build.interface.tables[0];

    let call = |name: &str, params: &[u32]| {
        let action = table.actions.iter().position(|action| action.name.ends_with(name)).unwrap();
        let params = params.iter().map(|&param| u64::from(param).into()).collect();
        Target::Action(ActionCall { action: ActionId(action as u32), params })
    };

    let field = |value: Option<u64>, width| Match::Masked {
        value: value.unwrap_or(0).into(),
        mask: Value::ones(if value.is_some() { width } else { 0 }),
    };

    let entry = |&(port, class, action): &Rule, priority: u32| Entry {
        key: vec![field(port.map(u64::from), 32), field(class.map(u64::from), 8)],
        priority,
        target: match action {
            RelayAction::Send { port, stamp } => call("send", &[port, stamp.into(), 0]),
            RelayAction::Queue { port, class_of_service } => {
                call("send", &[port, 1, class_of_service.into()])
            }
            RelayAction::Copy { group } => call("copy", &[group]),
        },
        meter: None,
        idle_timeout_ns: 0,
    };

    let entries = rules.iter().rev().zip(1..).map(|(rule, priority)| entry(rule, priority)).collect();
    let batches = vec![Batch { owner: "test".into(), entries }];
    let tables = [(TableId(0), TableState { batches, ..TableState::default() })].into();
    let ports = (1..).map(PortId).zip(ports.iter().cloned()).collect();

    Pipeline {
        mode,
        ports,
        ..Pipeline::new(build.clone(), PipelineState { tables, ..PipelineState::default() })
    }
}
