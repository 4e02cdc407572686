//! Multicast groups and clone sessions, with the commands of bmv2's CLI.

use std::collections::BTreeMap;

use p4k_artifact::state::{CloneSession, PipelineState, Replica};
use p4k_artifact::{MulticastId, PortId, SessionId, ports};

use super::error::{ParseError, ParseResult};
use super::words::{self, Words};
use super::{Parser, traffic};

#[derive(Default)]
pub struct Replication {
    /// A node's handle is its position.
    nodes: Vec<MulticastNode>,
    groups: BTreeMap<MulticastId, Vec<usize>>,
    /// Each session, with the group whose replicas it has besides its own.
    sessions: BTreeMap<SessionId, (CloneSession, Option<MulticastId>)>,
}

/// bmv2's multicast node: ports whose replicas share an instance number.
struct MulticastNode {
    instance: u16,
    ports: Vec<PortId>,
}

impl Replication {
    pub fn add_to(&self, state: &mut PipelineState) {
        state.multicast_groups = self.groups.keys().map(|&id| (id, self.replicas(id).collect())).collect();
        for (&id, (session, group)) in &self.sessions {
            let mut session = session.clone();
            session.replicas.extend(group.iter().flat_map(|&group| self.replicas(group)));
            state.clone_sessions.insert(id, session);
        }
    }

    fn replicas(&self, group: MulticastId) -> impl Iterator<Item = Replica> {
        let nodes = self.groups.get(&group).into_iter().flatten().map(|&handle| &self.nodes[handle]);
        nodes.flat_map(|node| node.ports.iter().map(|&port| Replica { port, instance: node.instance }))
    }

    fn handle(&self, words: &mut Words) -> ParseResult<usize> {
        let handle = words.number("a node")?;
        if handle < self.nodes.len() {
            return Ok(handle);
        }
        Err(ParseError::UnknownNode(handle))
    }
}

pub fn create_group(parser: &mut Parser, words: &mut Words) -> ParseResult<()> {
    change(parser).groups.entry(group(words)?).or_default();
    Ok(())
}

pub fn destroy_group(parser: &mut Parser, words: &mut Words) -> ParseResult<()> {
    let id = group(words)?;
    change(parser).groups.remove(&id).map(drop).ok_or(ParseError::UnknownMulticastGroup(id))
}

pub fn create_node(parser: &mut Parser, words: &mut Words) -> ParseResult<()> {
    let node = MulticastNode { instance: words.number("an instance")?, ports: replica_ports(parser, words)? };
    parser.replication.nodes.push(node);
    Ok(())
}

pub fn update_node(parser: &mut Parser, words: &mut Words) -> ParseResult<()> {
    let handle = parser.replication.handle(words)?;
    let ports = replica_ports(parser, words)?;
    change(parser).nodes[handle].ports = ports;
    Ok(())
}

pub fn associate_node(parser: &mut Parser, words: &mut Words) -> ParseResult<()> {
    let id = group(words)?;
    let handle = parser.replication.handle(words)?;
    change(parser).groups.get_mut(&id).ok_or(ParseError::UnknownMulticastGroup(id))?.push(handle);
    Ok(())
}

pub fn mirror_to_port(parser: &mut Parser, words: &mut Words) -> ParseResult<()> {
    let id = session(words)?;
    let replicas = vec![Replica { port: replica_port(parser, &words.take("a port")?)?, instance: 0 }];
    change(parser).sessions.insert(id, (CloneSession { replicas, ..session_options(words)? }, None));
    Ok(())
}

pub fn mirror_to_group(parser: &mut Parser, words: &mut Words) -> ParseResult<()> {
    let id = session(words)?;
    let group = group(words)?;
    change(parser).sessions.insert(id, (session_options(words)?, Some(group)));
    Ok(())
}

pub fn delete_mirror(parser: &mut Parser, words: &mut Words) -> ParseResult<()> {
    let id = session(words)?;
    change(parser).sessions.remove(&id).map(drop).ok_or(ParseError::UnknownSession(id))
}

/// In bmv2 this only prints the session, so here it only checks its argument.
pub fn get_mirror(_: &mut Parser, words: &mut Words) -> ParseResult<()> {
    session(words).map(drop)
}

fn change<'a>(parser: &'a mut Parser) -> &'a mut Replication {
    parser.note_change();
    &mut parser.replication
}

fn group(words: &mut Words) -> ParseResult<MulticastId> {
    words.number("a multicast group").map(MulticastId)
}

fn session(words: &mut Words) -> ParseResult<SessionId> {
    words.number("a clone session").map(SessionId)
}

fn session_options(words: &mut Words) -> ParseResult<CloneSession> {
    let mut session = CloneSession::default();
    loop {
        if words.accept("truncate") {
            session.truncate_bytes = words.number("a length")?;
        } else if words.accept("class") {
            session.class_of_service = words.number("a class of service")?;
        } else {
            return Ok(session);
        }
    }
}

fn replica_ports(parser: &mut Parser, words: &mut Words) -> ParseResult<Vec<PortId>> {
    words.rest().iter().map(|word| replica_port(parser, word)).collect()
}

fn replica_port(parser: &mut Parser, word: &str) -> ParseResult<PortId> {
    let port = words::number(word, "a port").map(|number| parser.interface.replica_port(PortId(number)));
    match (word, port) {
        ("recirculate", _) | (_, Ok(ports::RECIRCULATE)) => Ok(ports::RECIRCULATE),
        ("controller", _) | (_, Ok(ports::CPU)) => Ok(ports::CPU),
        _ => traffic::real_port(parser, word),
    }
}
