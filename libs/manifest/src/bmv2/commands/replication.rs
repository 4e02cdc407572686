//! The commands that write multicast groups and mirroring sessions.

use p4k_artifact::Interface;

use super::Played;
use super::words::Words;
use crate::Finding;
use crate::bmv2::config::{CloneSession, Config, MulticastNode};

const GROUP: &str = "multicast group";

pub fn create_group(config: &mut Config, _: &Interface, words: &mut Words) -> Played {
    let id = words.number("a group's number")?;
    if let Some(first) = config.multicast_groups.get(&id) {
        return Err(words.says(format_args!("line {} has made this group already", first.line)));
    }

    config.multicast_groups.insert(id, words.lined(Vec::new()));
    Ok(())
}

pub fn destroy_group(config: &mut Config, _: &Interface, words: &mut Words) -> Played {
    let id = words.number("a group's number")?;
    config.multicast_groups.remove(&id).map(drop).ok_or_else(|| words.unknown(GROUP, id))
}

pub fn create_node(config: &mut Config, _: &Interface, words: &mut Words) -> Played {
    let instance = words.number("a replication id")?;
    config.nodes.add(MulticastNode { instance, ports: ports(words)? });
    Ok(())
}

pub fn update_node(config: &mut Config, _: &Interface, words: &mut Words) -> Played {
    let handle = node(config, words)?;
    let ports = ports(words)?;

    config.nodes.get_mut(handle).into_iter().for_each(|node| node.ports.clone_from(&ports));
    Ok(())
}

pub fn destroy_node(config: &mut Config, _: &Interface, words: &mut Words) -> Played {
    let handle = node(config, words)?;

    config.nodes.remove(handle);
    config.multicast_groups.values_mut().for_each(|group| group.item.retain(|node| *node != handle));
    Ok(())
}

pub fn associate(config: &mut Config, _: &Interface, words: &mut Words) -> Played {
    let id = words.number("a group's number")?;
    let handle = node(config, words)?;
    if let Some((other, _)) = config.multicast_groups.iter().find(|(_, group)| group.item.contains(&handle)) {
        return Err(words.says(format_args!("the node is in group {other} already")));
    }

    config.multicast_groups.get_mut(&id).ok_or_else(|| words.unknown(GROUP, id))?.item.push(handle);
    Ok(())
}

pub fn dissociate(config: &mut Config, _: &Interface, words: &mut Words) -> Played {
    let id = words.number("a group's number")?;
    let handle = node(config, words)?;
    let nodes = &mut config.multicast_groups.get_mut(&id).ok_or_else(|| words.unknown(GROUP, id))?.item;

    let position = nodes.iter().position(|node| *node == handle);
    nodes.remove(position.ok_or_else(|| words.says("the node is not in the group"))?);
    Ok(())
}

pub fn mirror_to_port(config: &mut Config, _: &Interface, words: &mut Words) -> Played {
    let id = words.number("a session's number")?;
    let node = MulticastNode { instance: 0, ports: vec![words.number("a port")?] };

    config
        .clone_sessions
        .insert(id, words.lined(CloneSession { nodes: vec![node], ..CloneSession::default() }));
    Ok(())
}

pub fn mirror_to_group(config: &mut Config, _: &Interface, words: &mut Words) -> Played {
    let id = words.number("a session's number")?;
    let group = Some(words.number("a group's number")?);

    config.clone_sessions.insert(id, words.lined(CloneSession { group, ..CloneSession::default() }));
    Ok(())
}

pub fn delete_mirror(config: &mut Config, _: &Interface, words: &mut Words) -> Played {
    let id = words.number("a session's number")?;
    config.clone_sessions.remove(&id).map(drop).ok_or_else(|| words.unknown("mirroring session", id))
}

fn node(config: &Config, words: &mut Words) -> Result<u32, Finding> {
    let handle = words.number("a node's handle")?;
    config.nodes.get(handle).map(|_| handle).ok_or_else(|| words.unknown("node", handle))
}

/// bmv2 keeps a node's ports as a bitmap, so their order and repetition mean nothing.
fn ports(words: &mut Words) -> Result<Vec<u32>, Finding> {
    let mut ports = Vec::new();
    while let Some(word) = words.rest.pop_front() {
        match word {
            "|" if words.rest.is_empty() => {}
            "|" => return Err(words.says("p4k has no link aggregation groups; list the ports")),
            _ => ports.push(words.parse_number("a port", word)?),
        }
    }

    ports.sort_unstable();
    ports.dedup();
    Ok(ports)
}
