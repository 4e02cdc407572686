//! Reads what the runtime asks, from the environment and the configuration on standard input.

use std::collections::BTreeMap;
use std::net::IpAddr;

use serde::Deserialize;
use serde_json::{Map, Value};

use super::error::{CniError, Code};
use super::primary::{self, Primary};
use super::{LATEST_VERSION, SUPPORTED_VERSIONS};
use crate::protocol::{Attachment, AttachmentId, Pod, Request};

/// Environment variables by name.
pub type Environment = BTreeMap<String, String>;

/// One request of the container runtime.
#[derive(Debug)]
pub struct Invocation {
    pub(super) version: String,
    pub(super) command: Command,
}

/// An `attachment` is absent when the container is not a Kubernetes pod. `Notify` stands for DEL and GC, which are
/// passed on to the agent and never fail. `Primary` stands for every command but VERSION when the plugin is not chained.
#[derive(Debug)]
pub(super) enum Command {
    Add { attachment: Option<Attachment>, result: Map<String, Value> },
    Check { attachment: Option<Attachment> },
    Notify(Request),
    Status,
    Version,
    Primary(Box<Primary>),
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Config {
    cni_version: String,
    #[serde(default)]
    name: String,
    prev_result: Option<Map<String, Value>>,
    #[serde(rename = "cni.dev/valid-attachments")]
    valid_attachments: Option<Vec<ValidAttachment>>,
}

#[derive(Deserialize)]
pub(super) struct ValidAttachment {
    #[serde(rename = "containerID")]
    container_id: String,
    ifname: String,
}

impl From<ValidAttachment> for AttachmentId {
    fn from(valid: ValidAttachment) -> Self {
        Self { container_id: valid.container_id, interface: valid.ifname }
    }
}

impl Invocation {
    pub fn parse(environment: &Environment, input: &[u8]) -> Result<Self, CniError> {
        let verb = required(environment, "CNI_COMMAND")?;
        let config = serde_json::from_slice::<Config>(input);

        if verb == "VERSION" {
            let version = config.map_or(LATEST_VERSION.into(), |config| config.cni_version);
            return Ok(Self { version, command: Command::Version });
        }

        let config = config
            .map_err(|error| CniError::new(Code::Undecodable, "cannot read the configuration", error))?;
        let version = config.cni_version.clone();
        let command =
            parse_command(verb, environment, config, input).map_err(|error| error.in_version(&version))?;

        Ok(Self { version, command })
    }
}

fn parse_command(
    verb: &str,
    environment: &Environment,
    config: Config,
    input: &[u8],
) -> Result<Command, CniError> {
    require_version(verb, &config.cni_version)?;

    if let Some(input) = serde_json::from_slice(input).ok().filter(primary::is_primary) {
        return Ok(Command::Primary(Box::new(Primary::parse(verb, environment, input)?)));
    }

    match verb {
        "ADD" => {
            let attachment = attachment(environment, &config)?;
            Ok(Command::Add { attachment, result: config.prev_result.unwrap_or_default() })
        }
        "CHECK" => Ok(Command::Check { attachment: attachment(environment, &config)? }),
        "DEL" => Ok(Command::Notify(Request::Del(attachment_id(environment)?))),
        "GC" => {
            let valid = config.valid_attachments.into_iter().flatten().map(AttachmentId::from);
            Ok(Command::Notify(Request::Gc { network: config.name, valid: valid.collect() }))
        }
        "STATUS" => Ok(Command::Status),
        _ => Err(unknown_command(verb)),
    }
}

pub(super) fn unknown_command(verb: &str) -> CniError {
    CniError::new(Code::InvalidEnvironment, "unknown CNI_COMMAND", verb)
}

fn require_version(verb: &str, version: &str) -> Result<(), CniError> {
    let oldest = match verb {
        "ADD" | "DEL" => "0.3.0",
        "CHECK" => "0.4.0",
        "GC" | "STATUS" => "1.1.0",
        _ => return Err(unknown_command(verb)),
    };

    let usable: Vec<_> = SUPPORTED_VERSIONS.into_iter().skip_while(|known| *known != oldest).collect();
    if usable.contains(&version) {
        return Ok(());
    }

    let details = format!("{verb} needs one of {}, not {version:?}", usable.join(", "));
    Err(CniError::new(Code::IncompatibleVersion, "incompatible cniVersion", details))
}

pub(super) fn required<'a>(environment: &'a Environment, name: &str) -> Result<&'a str, CniError> {
    let value = environment.get(name).filter(|value| !value.is_empty());
    Ok(value.ok_or_else(|| CniError::new(Code::InvalidEnvironment, "missing environment variable", name))?)
}

pub(super) fn attachment_id(environment: &Environment) -> Result<AttachmentId, CniError> {
    Ok(AttachmentId {
        container_id: required(environment, "CNI_CONTAINERID")?.into(),
        interface: required(environment, "CNI_IFNAME")?.into(),
    })
}

fn attachment(environment: &Environment, config: &Config) -> Result<Option<Attachment>, CniError> {
    let id = attachment_id(environment)?;
    let netns = required(environment, "CNI_NETNS")?.into();

    let result = config.prev_result.as_ref().ok_or_else(|| {
        CniError::new(
            Code::InvalidConfig,
            "no prevResult",
            "list p4k-cni after the plugin that makes the interface",
        )
    })?;
    let ips = addresses(result, &id.interface)?;

    Ok(pod(environment).map(|pod| Attachment { id, network: config.name.clone(), pod, netns, ips }))
}

/// Reads the pod from `CNI_ARGS`, such as `K8S_POD_NAMESPACE=shop;K8S_POD_NAME=web`.
pub(super) fn pod(environment: &Environment) -> Option<Pod> {
    let arguments = environment.get("CNI_ARGS")?;
    let argument = |name: &str| {
        let mut pairs = arguments.split(';').filter_map(|pair| pair.split_once('='));
        pairs.find(|(key, value)| *key == name && !value.is_empty()).map(|(_, value)| value.to_owned())
    };

    Some(Pod {
        namespace: argument("K8S_POD_NAMESPACE")?,
        name: argument("K8S_POD_NAME")?,
        uid: argument("K8S_POD_UID"),
    })
}

/// The result's addresses, less those that it puts on another interface.
fn addresses(result: &Map<String, Value>, interface: &str) -> Result<Vec<IpAddr>, CniError> {
    let is_elsewhere = |ip: &Value| {
        let index = ip["interface"].as_u64().and_then(|index| usize::try_from(index).ok());
        let owner = index.and_then(|index| result.get("interfaces")?.get(index));
        owner.is_some_and(|owner| owner["name"] != interface && owner["sandbox"].is_string())
    };
    let address = |ip: &Value| {
        let parsed = ip["address"].as_str().and_then(|text| text.split('/').next()?.parse().ok());
        parsed.ok_or_else(|| CniError::new(Code::Undecodable, "prevResult has an invalid address", ip))
    };

    let ips = result.get("ips").and_then(Value::as_array).into_iter().flatten();
    ips.filter(|ip| !is_elsewhere(ip)).map(address).collect()
}
