//! A program's P4Info.

mod annotations;
mod build;
mod compare;
mod complete;
mod ids;
mod types;

use p4k_artifact::Interface;
use prost::Message;
use prost_reflect::text_format::FormatOptions;
use prost_reflect::{DescriptorPool, DynamicMessage, MessageDescriptor};

pub(crate) use self::build::build;
use crate::info::{Action, P4Info};

const DESCRIPTORS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/descriptors.bin"));
const TEXT_HEADER: &str = "# proto-file: p4/config/v1/p4info.proto\n# proto-message: p4.config.v1.P4Info\n";

/// Protocol Buffers' three encodings.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    Text,
    Json,
    Binary,
}

#[derive(Debug, thiserror::Error)]
#[error("invalid P4Info: {0}")]
pub struct Invalid(String);

/// Serializes the P4Info of a program.
pub fn write(interface: &Interface, format: Format) -> Result<Vec<u8>, Invalid> {
    let bytes = build(interface).encode_to_vec();
    let message = || DynamicMessage::decode(descriptor()?, bytes.as_slice()).map_err(invalid);

    let text = match format {
        Format::Binary => return Ok(bytes),
        Format::Json => serde_json::to_string_pretty(&message()?).map_err(invalid)?,
        Format::Text => {
            let options = FormatOptions::new().pretty(true);
            format!("{TEXT_HEADER}\n{}", message()?.to_text_format_with_options(&options))
        }
    };
    Ok((text + "\n").into_bytes())
}

/// Where the names, widths and match kinds of a P4Info in text format differ from the program's.
pub fn differences(interface: &Interface, text: &str) -> Result<Vec<String>, Invalid> {
    let mut theirs = parse(text)?;
    let ours = build(interface);
    add_undescribed_actions(&mut theirs, &ours);

    let mut differences = compare::differences(&ours, &theirs);
    let schema_error = crate::schema::Schema::of(interface.clone().into(), &theirs).err();
    differences.extend(schema_error.map(|status| status.message().into()));
    Ok(differences)
}

/// Whether a controller may set this P4Info, which is in text format, for the program.
pub fn verify(interface: &Interface, text: &str) -> Result<(), Invalid> {
    let schema = crate::schema::Schema::of(interface.clone().into(), &parse(text)?);
    schema.map(drop).map_err(|status| invalid(status.message()))
}

/// The parts of a P4Info in text format that are not exactly the program's, or are not in the same order.
pub fn inequalities(interface: &Interface, text: &str) -> Result<Vec<String>, Invalid> {
    let parts = |info: P4Info| {
        let message = DynamicMessage::decode(descriptor()?, &*info.encode_to_vec()).map_err(invalid)?;
        Ok(compare::parts(&message))
    };
    Ok(compare::inequalities(&parts(build(interface))?, &parts(parse(text)?)?))
}

fn parse(text: &str) -> Result<P4Info, Invalid> {
    let message = DynamicMessage::parse_text_format(descriptor()?, text).map_err(invalid)?;
    message.transcode_to().map_err(invalid)
}

/// A file's tables may refer to an action that it does not describe. The id is a hash of the name, so the
/// description can be taken from our own P4Info.
fn add_undescribed_actions(theirs: &mut P4Info, ours: &P4Info) {
    let id = |it: &Action| it.preamble.as_ref().map(|it| it.id);
    let described = Vec::from_iter(theirs.actions.iter().map(id));
    let used = Vec::from_iter(theirs.tables.iter().flat_map(|it| &it.action_refs).map(|it| Some(it.id)));

    let undescribed = ours.actions.iter().filter(|it| used.contains(&id(it)) && !described.contains(&id(it)));
    theirs.actions.extend(undescribed.cloned());
}

fn descriptor() -> Result<MessageDescriptor, Invalid> {
    let pool = DescriptorPool::decode(DESCRIPTORS).map_err(invalid)?;
    pool.get_message_by_name("p4.config.v1.P4Info").ok_or(invalid("it has no descriptor"))
}

fn invalid(why: impl ToString) -> Invalid {
    Invalid(why.to_string())
}
