//! Keys, actions, rates and replicas to and from their messages, with the checks that the specification asks for.

use p4k_artifact::interface::{Field, FieldKind, Key, MatchKind, Table, TableRole};
use p4k_artifact::state::{ActionCall, Match, MeterRates, Replica};
use p4k_artifact::{ActionId, PortId, Value};
use p4k_datapath::state::Count;

use crate::pb::field_match::{self as form, FieldMatchType as Form};
use crate::pb::replica::PortKind;
use crate::schema::TableIds;
use crate::store::Watch;
use crate::translation::WireField;
use crate::{Result, Status, bytes, pb};

pub fn invalid<T>(why: impl Into<String>) -> Result<T> {
    Err(Status::invalid_argument(why))
}

/// Returns one match for each key of the table. A key that is left out is a wildcard.
pub fn decode_key(table: &Table, ids: &TableIds, given: &[pb::FieldMatch]) -> Result<Vec<Match>> {
    let by_id = given.iter().map(|it| (it.field_id, &it.field_match_type));
    let forms = order_by_id("match field", &ids.keys, by_id)?;

    let mut matches = Vec::with_capacity(table.keys.len());
    for ((key, wire), form) in table.keys.iter().zip(&ids.keys).zip(forms) {
        let matched = match (form, key.wildcard()) {
            (None, Some(wildcard)) => wildcard,
            (None, None) => return invalid(format!("the exact field `{}` is missing", key.field.name)),
            (Some(form), wildcard) => {
                let matched = decode_match(table.role, key, wire, form)?;
                if Some(&matched) == wildcard.as_ref() {
                    return invalid(format!("leave `{}` out to match every value", key.field.name));
                }
                matched
            }
        };
        matches.push(matched);
    }
    Ok(matches)
}

fn decode_match(role: TableRole, key: &Key, wire: &WireField, form: &Option<Form>) -> Result<Match> {
    let field = &key.field;
    let name = &field.name;
    let in_value_set = role == TableRole::ValueSet;
    let number = |given: &[u8]| wire.decode(given);

    match (form, key.kind) {
        (Some(Form::Exact(it)), kind) if in_value_set || kind == MatchKind::Exact => {
            Ok(key.exactly(number(&it.value)?))
        }
        (Some(Form::Optional(it)), kind) if in_value_set || kind == MatchKind::Optional => {
            Ok(key.exactly(number(&it.value)?))
        }
        (Some(Form::Range(it)), MatchKind::Range) => range_match(field, number(&it.low)?, number(&it.high)?),
        (Some(Form::Ternary(it)), MatchKind::Ternary) => {
            masked_match(key, &number(&it.value)?, &wire.decode_mask(&it.mask)?)
        }
        (Some(Form::Lpm(it)), kind) if in_value_set || kind == MatchKind::Lpm => {
            let mask = wire.decode_prefix(it.prefix_len)?;
            masked_match(key, &number(&it.value)?, &mask)
        }
        (_, kind) => {
            let kind = format!("{kind:?}").to_lowercase();
            invalid(format!("the match kind of `{name}` is {kind}"))
        }
    }
}

fn range_match(field: &Field, low: Value, high: Value) -> Result<Match> {
    // Negative numbers have their top bit set, but must sort first.
    let is_non_negative = |it: &Value| field.kind != FieldKind::Signed || it.fits(field.width - 1);
    if (is_non_negative(&low), &low) > (is_non_negative(&high), &high) {
        return invalid(format!("the range of `{}` is empty", field.name));
    }
    Ok(Match::Range { low, high })
}

fn masked_match(key: &Key, value: &Value, mask: &Value) -> Result<Match> {
    match key.masked(value, mask) {
        Some(matched) if &value.0 & &mask.0 == value.0 => Ok(matched),
        _ => invalid(format!("the value of `{}` has bits set outside its prefix or mask", key.field.name)),
    }
}

/// Wildcards are left out, as the specification requires.
pub fn encode_key(table: &Table, ids: &TableIds, key: &[Match]) -> Vec<pb::FieldMatch> {
    let mut fields = Vec::new();
    for (((key, matched), wire), &kind) in table.keys.iter().zip(key).zip(&ids.keys).zip(&ids.kinds) {
        if key.wildcard().as_ref() != Some(matched) {
            let field_match_type = Some(encode_match(wire, kind, matched));
            fields.push(pb::FieldMatch { field_id: wire.id, field_match_type });
        }
    }
    fields
}

/// A value set holds masks, whatever its `kind`. Each is given in that kind's form if it has one.
fn encode_match(wire: &WireField, kind: MatchKind, matched: &Match) -> Form {
    let lpm = |value, length| {
        Form::Lpm(form::Lpm { value: wire.encode(value), prefix_len: wire.encode_prefix(length) })
    };

    match matched {
        Match::Exact(value) => Form::Exact(form::Exact { value: wire.encode(value) }),
        Match::Prefix { value, length } => lpm(value, *length),
        Match::Range { low, high } => {
            Form::Range(form::Range { low: wire.encode(low), high: wire.encode(high) })
        }
        Match::Masked { value, mask } => {
            let length = mask.0.count_ones() as u32;
            let host_bits = wire.field.width - length;
            match kind {
                MatchKind::Exact if host_bits == 0 => Form::Exact(form::Exact { value: wire.encode(value) }),
                MatchKind::Optional if host_bits == 0 => {
                    Form::Optional(form::Optional { value: wire.encode(value) })
                }
                MatchKind::Lpm if mask.0.trailing_zeros() == Some(host_bits.into()) => lpm(value, length),
                _ => Form::Ternary(form::Ternary { value: wire.encode(value), mask: wire.encode_mask(mask) }),
            }
        }
    }
}

pub fn decode_priority(table: &Table, priority: i32) -> Result<u32> {
    match (table.uses_priorities(), priority) {
        (true, 1..) | (false, 0) => Ok(priority as u32),
        (true, _) => invalid(format!("an entry of `{}` needs a priority above zero", table.name)),
        (false, _) => invalid(format!("an entry of `{}` takes no priority", table.name)),
    }
}

pub fn decode_action(table: &Table, ids: &TableIds, action: Option<&pb::Action>) -> Result<ActionCall> {
    let Some(action) = action else { return invalid("the action is missing") };
    let Some(at) = ids.actions.iter().position(|it| it.id == action.action_id && it.id != 0) else {
        return invalid(format!("`{}` has no action with the id {}", table.name, action.action_id));
    };

    let by_id = action.params.iter().map(|it| (it.param_id, &it.value));
    let given = order_by_id("parameter", &ids.actions[at].params, by_id)?;

    let mut params = Vec::with_capacity(given.len());
    for (wire, value) in ids.actions[at].params.iter().zip(given) {
        let name = &wire.field.name;
        let Some(value) = value else { return invalid(format!("the parameter `{name}` is missing")) };
        params.push(wire.decode(value)?);
    }
    Ok(ActionCall { action: ActionId(at as u32), params })
}

pub fn encode_action(ids: &TableIds, call: &ActionCall) -> pb::Action {
    let Some(action) = ids.actions.get(call.action.index()) else { return pb::Action::default() };
    let param =
        |(wire, value): (&WireField, _)| pb::action::Param { param_id: wire.id, value: wire.encode(value) };
    pb::Action { action_id: action.id, params: action.params.iter().zip(&call.params).map(param).collect() }
}

/// Puts the items of `given` in the order of `fields`. An unknown or repeated id is an error.
pub fn order_by_id<T>(
    what: &str,
    fields: &[WireField],
    given: impl Iterator<Item = (u32, T)>,
) -> Result<Vec<Option<T>>> {
    let mut ordered: Vec<_> = fields.iter().map(|_| None).collect();
    for (id, item) in given {
        let Some(at) = fields.iter().position(|known| known.id == id) else {
            return invalid(format!("there is no {what} with the id {id}"));
        };
        if ordered[at].replace(item).is_some() {
            return invalid(format!("the {what} with the id {id} is given twice"));
        }
    }
    Ok(ordered)
}

pub fn decode_rates(config: Option<pb::MeterConfig>) -> Result<Option<MeterRates>> {
    let Some(pb::MeterConfig { cir, cburst, pir, pburst, eburst }) = config else { return Ok(None) };
    if eburst != 0 {
        return invalid("a meter with two rates has no excess burst");
    }
    if cir.min(cburst).min(pburst) < 0 || pir < cir {
        return invalid("rates and bursts cannot be negative, nor the peak rate below the committed one");
    }

    Ok(Some(MeterRates {
        committed_rate: cir as u64,
        committed_burst: cburst as u64,
        peak_rate: pir as u64,
        peak_burst: pburst as u64,
    }))
}

pub fn refuse_meter_counters(asked: Option<pb::Opaque>) -> Result<()> {
    asked.map_or(Ok(()), |_| Err(Status::unimplemented("meters do not count their colours")))
}

pub fn encode_rates(rates: MeterRates) -> pb::MeterConfig {
    pb::MeterConfig {
        cir: saturate(rates.committed_rate),
        cburst: saturate(rates.committed_burst),
        pir: saturate(rates.peak_rate),
        pburst: saturate(rates.peak_burst),
        eburst: 0,
    }
}

pub fn decode_count(data: pb::CounterData) -> Result<Count> {
    match (data.packet_count.try_into(), data.byte_count.try_into()) {
        (Ok(packets), Ok(bytes)) => Ok(Count { packets, bytes }),
        _ => invalid("a count cannot be negative"),
    }
}

pub fn encode_count(count: Count) -> pb::CounterData {
    pb::CounterData { packet_count: saturate(count.packets), byte_count: saturate(count.bytes) }
}

pub fn saturate(number: impl TryInto<i64>) -> i64 {
    number.try_into().unwrap_or(i64::MAX)
}

/// The cells that an index names. A missing index means all of them.
pub fn decode_index(index: Option<pb::Index>, size: u32) -> Result<std::ops::Range<u32>> {
    match index.map(|it| it.index) {
        None => Ok(0..size),
        Some(..0) => invalid("an index cannot be negative"),
        Some(index) if index < size.into() => Ok(index as u32..index as u32 + 1),
        Some(index) => Err(Status::out_of_range(format!("there are {size} cells, and so no cell {index}"))),
    }
}

pub fn decode_replica(replica: &pb::Replica) -> Result<Replica> {
    if !replica.backup_replicas.is_empty() {
        return Err(Status::unimplemented("a replica cannot have backups"));
    }

    let port = match &replica.port_kind {
        Some(PortKind::EgressPort(number)) => PortId(*number),
        Some(PortKind::Port(given)) => decode_port(given)?,
        // A client that predates the `oneof` leaves the field out for port 0.
        None => PortId(0),
    };
    let instance = replica.instance.try_into().or_else(|_| invalid("an instance has 16 bits"))?;
    Ok(Replica { port, instance })
}

/// Older clients give a watch port as a number, and newer ones as a byte string.
pub fn decode_watch(number: i32, given: &[u8]) -> Result<Option<Watch>> {
    Ok(match (number, given) {
        (0, []) => None,
        (_, []) => Some(Watch { port: PortId(number as u32), is_bytes: false }),
        _ => Some(Watch { port: decode_port(given).or_else(|it| invalid(it.message()))?, is_bytes: true }),
    })
}

pub fn encode_watch(watch: Option<&Watch>) -> (i32, Vec<u8>) {
    match watch {
        None => (0, Vec::new()),
        Some(Watch { port, is_bytes: false }) => (port.0 as i32, Vec::new()),
        Some(Watch { port, is_bytes: true }) => (0, encode_port(*port)),
    }
}

fn decode_port(given: &[u8]) -> Result<PortId> {
    let field = Field { name: "port".into(), width: 32, kind: FieldKind::Unsigned, type_name: None };
    Ok(PortId(bytes::decode(given, &field)?.limb(0) as u32))
}

fn encode_port(port: PortId) -> Vec<u8> {
    bytes::encode(&u64::from(port.0).into())
}

/// Every client knows the numeric form of a port, but only newer ones know the byte string.
pub fn encode_replica(replica: &Replica, as_bytes: bool) -> pb::Replica {
    let port = if as_bytes {
        PortKind::Port(encode_port(replica.port))
    } else {
        PortKind::EgressPort(replica.port.0)
    };
    pb::Replica { port_kind: Some(port), instance: replica.instance.into(), backup_replicas: Vec::new() }
}
