//! Multicast groups and clone sessions, in the words of bmv2's command line.

use std::collections::BTreeMap;

use p4k_artifact::state::{CloneSession, PipelineState, Replica};
use p4k_artifact::{MulticastId, PortId, SessionId, ports};

use super::words::{self, Words};
use super::{Parsed, Reader, traffic};

#[derive(Default)]
pub struct Replication {
    /// A node's handle is its position.
    nodes: Vec<Node>,
    groups: BTreeMap<MulticastId, Vec<usize>>,
    /// Each session, with the group whose replicas it has besides its own.
    sessions: BTreeMap<SessionId, (CloneSession, Option<MulticastId>)>,
}

struct Node {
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

    fn handle(&self, words: &mut Words) -> Parsed<usize> {
        let handle = words.number("a node")?;
        if handle < self.nodes.len() {
            return Ok(handle);
        }
        Err(format!("there is no node {handle}; `mc_node_create` numbers them from 0"))
    }
}

pub fn create_group(reader: &mut Reader, words: &mut Words) -> Parsed<()> {
    change(reader).groups.entry(group(words)?).or_default();
    Ok(())
}

pub fn destroy_group(reader: &mut Reader, words: &mut Words) -> Parsed<()> {
    let id = group(words)?;
    change(reader).groups.remove(&id).map(drop).ok_or_else(|| no_group(id))
}

pub fn create_node(reader: &mut Reader, words: &mut Words) -> Parsed<()> {
    let node = Node { instance: words.number("an instance")?, ports: replica_ports(reader, words)? };
    reader.replication.nodes.push(node);
    Ok(())
}

pub fn update_node(reader: &mut Reader, words: &mut Words) -> Parsed<()> {
    let (handle, ports) = (reader.replication.handle(words)?, replica_ports(reader, words)?);
    change(reader).nodes[handle].ports = ports;
    Ok(())
}

pub fn associate_node(reader: &mut Reader, words: &mut Words) -> Parsed<()> {
    let (id, handle) = (group(words)?, reader.replication.handle(words)?);
    change(reader).groups.get_mut(&id).ok_or_else(|| no_group(id))?.push(handle);
    Ok(())
}

pub fn mirror_to_port(reader: &mut Reader, words: &mut Words) -> Parsed<()> {
    let id = session(words)?;
    let replicas = vec![Replica { port: replica_port(reader, &words.take("a port")?)?, instance: 0 }];
    change(reader).sessions.insert(id, (CloneSession { replicas, ..session_options(words)? }, None));
    Ok(())
}

pub fn mirror_to_group(reader: &mut Reader, words: &mut Words) -> Parsed<()> {
    let (id, group) = (session(words)?, group(words)?);
    change(reader).sessions.insert(id, (session_options(words)?, Some(group)));
    Ok(())
}

pub fn delete_mirror(reader: &mut Reader, words: &mut Words) -> Parsed<()> {
    let id = session(words)?;
    change(reader).sessions.remove(&id).map(drop).ok_or_else(|| format!("there is no session {id}"))
}

/// In bmv2 this only prints the session.
pub fn get_mirror(_: &mut Reader, words: &mut Words) -> Parsed<()> {
    session(words).map(drop)
}

fn change<'a>(reader: &'a mut Reader) -> &'a mut Replication {
    reader.note_change();
    &mut reader.replication
}

fn group(words: &mut Words) -> Parsed<MulticastId> {
    words.number("a multicast group").map(MulticastId)
}

fn no_group(id: MulticastId) -> String {
    format!("there is no multicast group {id}; `mc_mgrp_create {id}` makes it")
}

fn session(words: &mut Words) -> Parsed<SessionId> {
    words.number("a clone session").map(SessionId)
}

fn session_options(words: &mut Words) -> Parsed<CloneSession> {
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

fn replica_ports(reader: &mut Reader, words: &mut Words) -> Parsed<Vec<PortId>> {
    words.rest().iter().map(|word| replica_port(reader, word)).collect()
}

fn replica_port(reader: &mut Reader, word: &str) -> Parsed<PortId> {
    match (word, words::number(word, "a port").map(PortId)) {
        ("recirculate", _) | (_, Ok(ports::RECIRCULATE)) => Ok(ports::RECIRCULATE),
        ("controller", _) | (_, Ok(ports::CPU)) => Ok(ports::CPU),
        _ => traffic::real_port(reader, word),
    }
}
