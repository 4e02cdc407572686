//! Reads the `topology.json` of p4lang/tutorials.
//!
//! ```text
//! {
//!   "hosts": {"h1": {"ip": "10.0.1.1/24", "mac": "08:00:00:00:01:11", "commands": ["…"]}},
//!   "switches": {"s1": {"runtime_json": "s1.json"}, "s2": {"cli_input": "s2.txt"}},
//!   "links": [["h1", "s1-p1"], ["s1-p2", "s2-p1", "5ms", 0.5]]
//! }
//! ```
//!
//! A link's third item is its latency, and its fourth is its rate in Mbit/s.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use ipnet::IpNet;
use p4k_artifact::names::{NameError, quote};

use super::json::JsonFile;
use super::values;
use crate::Finding;
use crate::node::{MapEntry, Node, Value};
use crate::reader::Reader;

const MAX_INTERFACE_NAME: usize = 15;
const MAX_NODE_NAME: usize = 63;
const MAX_LATENCY: Duration = Duration::from_secs(60);
const RATES_MBIT: std::ops::RangeInclusive<f64> = 0.001..=100_000.0;
/// What Mininet gives an address that has no prefix length.
const DEFAULT_IPV4_PREFIX: u8 = 8;
const DEFAULT_IPV6_PREFIX: u8 = 64;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Topology {
    pub hosts: Vec<Host>,
    /// In the order in which Mininet starts and numbers them: `s2` comes before `s10`.
    pub switches: Vec<TopologySwitch>,
    pub links: Vec<Link>,
    pub warnings: Vec<Finding>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Host {
    pub name: String,
    /// These two are of its first interface.
    pub address: Option<IpNet>,
    pub mac: Option<[u8; 6]>,
    /// Shell commands to run on it once the network is up.
    pub commands: Vec<String>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct TopologySwitch {
    pub name: String,
    /// A P4 file, or the JSON that p4c makes of one.
    pub program: Option<PathBuf>,
    pub cli_input: Option<PathBuf>,
    pub runtime_json: Option<PathBuf>,
    pub cpu_port: Option<u32>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Link {
    pub ends: [LinkEnd; 2],
    /// In each direction, as is the rate.
    pub latency: Duration,
    pub bits_per_second: Option<u64>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct LinkEnd {
    pub node: String,
    /// The port's number on a switch. A host has none.
    pub port: Option<u32>,
    /// As Mininet names it: `eth0` on a host, and `s1-eth2` on a switch.
    pub interface: String,
}

impl Topology {
    pub fn read(path: &Path) -> Result<Self, Finding> {
        let text = p4k_frontend::decode(&Reader::default().bytes(path)?);
        let file = JsonFile::parse(path.into(), &text)?;
        let warnings = file.unknown_keys(&file.root, &["hosts", "switches", "links"]);
        let mut topology = Self { warnings, ..Self::default() };

        for entry in file.object(&file.root, "hosts")? {
            topology.add_host(&file, entry)?;
        }

        file.required(&file.root, "switches")?;
        for entry in file.object(&file.root, "switches")? {
            topology.add_switch(&file, entry)?;
        }
        topology.switches.sort_by_key(|switch| natural_order(&switch.name));

        file.required(&file.root, "links")?;
        let mut lines = BTreeMap::new();
        for link in file.list(&file.root, "links")? {
            topology.add_link(&file, link, &mut lines)?;
        }
        Ok(topology)
    }

    fn add_host(&mut self, file: &JsonFile, entry: MapEntry) -> Result<(), Finding> {
        let name = self.new_node(file, entry, &["ip", "mac", "commands"])?;
        let address = entry.value.get("ip").map(|node| address(file, node)).transpose()?;
        let mac = entry.value.get("mac").map(|node| mac(file, node)).transpose()?;

        let commands =
            file.list(entry.value, "commands")?.iter().map(|node| file.text(node).map(String::from));
        self.hosts.push(Host { name, address, mac, commands: commands.collect::<Result<_, _>>()? });
        Ok(())
    }

    fn add_switch(&mut self, file: &JsonFile, entry: MapEntry) -> Result<(), Finding> {
        let name = self.new_node(file, entry, &["program", "cli_input", "runtime_json", "cpu_port"])?;
        let path = |field| entry.value.get(field).map(|node| file.text(node).map(PathBuf::from)).transpose();

        self.switches.push(TopologySwitch {
            name,
            program: path("program")?,
            cli_input: path("cli_input")?,
            runtime_json: path("runtime_json")?,
            cpu_port: entry.value.get("cpu_port").map(|node| file.number(node)).transpose()?,
        });
        Ok(())
    }

    /// Checks what hosts and switches have in common, and returns the name.
    fn new_node(&mut self, file: &JsonFile, entry: MapEntry, fields: &[&str]) -> Result<String, Finding> {
        let MapEntry { name, key, value } = entry;
        let is_legal = |c: char| c.is_ascii_alphanumeric() || c == '_' || c == '-';
        let starts_well = name.starts_with(|c: char| c.is_ascii_alphabetic());
        if !starts_well || !name.chars().all(is_legal) || name.len() > MAX_NODE_NAME {
            let valid = "a letter, then up to 62 letters, digits, - and _";
            return Err(file.says(key, format_args!("{} is not a name; valid: {valid}", quote(name))));
        }
        if self.names().any(|known| known.eq_ignore_ascii_case(name)) {
            return Err(file.says(key, format_args!("another host or switch is named `{name}`")));
        }
        if !matches!(value.value, Value::Map(_)) {
            return Err(file.says(value, format_args!("`{name}` must be an object")));
        }

        self.warnings.extend(file.unknown_keys(value, fields));
        Ok(name.into())
    }

    /// `lines` says where each switch's interface has been linked.
    fn add_link(
        &mut self,
        file: &JsonFile,
        link: &Node,
        lines: &mut BTreeMap<String, u32>,
    ) -> Result<(), Finding> {
        let ([first, second, options @ ..], ..=4) = (link.items(), link.items().len()) else {
            return Err(file.says(link, "a link is [END, END], and may go on with a latency and a rate"));
        };

        let ends = [self.end(file, first)?, self.end(file, second)?];
        if ends[0] == ends[1] {
            return Err(file.says(link, "a link needs two different ends"));
        }
        for end in ends.iter().filter(|end| end.port.is_some()) {
            if let Some(line) = lines.insert(end.interface.clone(), link.line) {
                return Err(
                    file.says(link, format_args!("the link of line {line} has {} too", end.interface))
                );
            }
        }

        let option = |index: usize| options.get(index).filter(|node| !matches!(node.value, Value::Null));
        let latency = option(0).map(|node| latency(file, node)).transpose()?.unwrap_or_default();
        let bits_per_second = option(1).map(|node| rate(file, node)).transpose()?.flatten();
        self.links.push(Link { ends, latency, bits_per_second });
        Ok(())
    }

    fn end(&self, file: &JsonFile, node: &Node) -> Result<LinkEnd, Finding> {
        let text = file.text(node)?.trim();
        if self.hosts.iter().any(|host| host.name == text) {
            let earlier =
                self.links.iter().flat_map(|link| &link.ends).filter(|end| end.node == text).count();
            return Ok(LinkEnd { node: text.into(), port: None, interface: format!("eth{earlier}") });
        }

        let is_switch = |name: &str| self.switches.iter().any(|switch| switch.name == name);
        let (name, port) = text.rsplit_once('-').filter(|_| !is_switch(text)).unwrap_or((text, ""));
        if !is_switch(name) {
            return Err(file.says(node, NameError::unknown("host or switch", name, self.names())));
        }

        let Some(port) = port.strip_prefix('p').and_then(|number| number.parse::<u32>().ok()) else {
            return Err(file.says(node, format_args!("name one of the switch's ports, as in `{name}-p1`")));
        };
        let interface = format!("{name}-eth{port}");
        if interface.len() > MAX_INTERFACE_NAME {
            let message = format!("`{interface}` is too long for an interface's name; shorten `{name}`");
            return Err(file.says(node, message));
        }
        Ok(LinkEnd { node: name.into(), port: Some(port), interface })
    }

    fn names(&self) -> impl Iterator<Item = &str> {
        self.hosts.iter().map(|host| &*host.name).chain(self.switches.iter().map(|switch| &*switch.name))
    }
}

/// Each run of digits as a number, with the text before it.
fn natural_order(name: &str) -> Vec<(String, u128)> {
    let mut parts = Vec::new();
    let mut rest = name;
    while !rest.is_empty() {
        let (text, after) = rest.split_at(rest.find(|c: char| c.is_ascii_digit()).unwrap_or(rest.len()));
        let (digits, after) =
            after.split_at(after.find(|c: char| !c.is_ascii_digit()).unwrap_or(after.len()));
        parts.push((text.into(), digits.parse().unwrap_or_default()));
        rest = after;
    }
    parts
}

fn address(file: &JsonFile, node: &Node) -> Result<IpNet, Finding> {
    let text = file.text(node)?.trim();
    let bare = |ip: IpAddr| {
        IpNet::new(ip, if ip.is_ipv4() { DEFAULT_IPV4_PREFIX } else { DEFAULT_IPV6_PREFIX }).ok()
    };

    let net = text.parse().ok().or_else(|| text.parse().ok().and_then(bare));
    net.ok_or_else(|| file.says(node, format_args!("{} is not an address such as 10.0.1.1/24", quote(text))))
}

fn mac(file: &JsonFile, node: &Node) -> Result<[u8; 6], Finding> {
    let bits = values::unsigned(48).parse(file.text(node)?).map_err(|error| file.says(node, error))?;
    let [_, _, mac @ ..] = bits.limb(0).to_be_bytes();

    if mac == [0; 6] || mac[0] & 1 != 0 {
        return Err(file.says(node, "a host's MAC address can be neither zero nor multicast"));
    }
    Ok(mac)
}

/// A number is milliseconds. A string goes to `tc`, for which one without a unit is microseconds.
fn latency(file: &JsonFile, node: &Node) -> Result<Duration, Finding> {
    let text = file.scalar(node)?.trim().to_lowercase();
    let number = text.trim_end_matches(char::is_alphabetic);
    let unit_seconds = match &text[number.len()..] {
        "" if node.text().is_none() => 1e-3,
        "" | "us" | "usec" | "usecs" => 1e-6,
        "ms" | "msec" | "msecs" => 1e-3,
        "s" | "sec" | "secs" => 1.0,
        _ => f64::NAN,
    };

    let seconds = number.trim().parse::<f64>().map_or(f64::NAN, |number| number * unit_seconds);
    let latency = Duration::try_from_secs_f64(seconds).ok().filter(|latency| *latency <= MAX_LATENCY);
    latency.ok_or_else(|| {
        file.says(node, format_args!("{} is not a latency such as 5ms, up to 60s", quote(&text)))
    })
}

/// As in Mininet, zero means no limit.
fn rate(file: &JsonFile, node: &Node) -> Result<Option<u64>, Finding> {
    let text = file.scalar(node)?;
    match text.trim().parse::<f64>() {
        Ok(0.0) => Ok(None),
        Ok(megabits) if RATES_MBIT.contains(&megabits) => Ok(Some((megabits * 1e6).round() as u64)),
        _ => {
            Err(file
                .says(node, format_args!("{} is not a rate in Mbit/s, from 0.001 to 100000", quote(&text))))
        }
    }
}
