//! Keys, actions, rates and replicas to and from their messages, with the checks that the specification asks for.

use p4k_artifact::interface::{Field, FieldKind, Key, MatchKind, Table, TableRole};
use p4k_artifact::state::{ActionCall, Match, MeterRates, Replica};
use p4k_artifact::{ActionId, PortId, Value};
use p4k_datapath::state::Count;

use crate::pb::field_match::{self as form, FieldMatchType as Form};
use crate::pb::replica::PortKind;
use crate::schema::TableIds;
use crate::{Result, Status, bytes, pb};

pub fn invalid<T>(why: impl Into<String>) -> Result<T> {
    Err(Status::invalid_argument(why))
}

pub fn decode_key(table: &Table, ids: &TableIds, given: &[pb::FieldMatch]) -> Result<Vec<Match>> {
    let forms =
        arrange("match field", &ids.keys, given.iter().map(|it| (it.field_id, &it.field_match_type)))?;
    let decode = |(key, form): (&Key, Option<&Option<Form>>)| match (form, key.wildcard()) {
        (None, Some(wildcard)) => Ok(wildcard),
        (None, None) => invalid(format!("the exact field `{}` is missing", key.field.name)),
        (Some(form), wildcard) => match decode_match(table.role, key, form)? {
            matched if Some(&matched) == wildcard.as_ref() => {
                invalid(format!("leave `{}` out to match every value", key.field.name))
            }
            matched => Ok(matched),
        },
    };
    table.keys.iter().zip(forms).map(decode).collect()
}

fn decode_match(role: TableRole, key: &Key, form: &Option<Form>) -> Result<Match> {
    let (field, name, in_set) = (&key.field, &key.field.name, role == TableRole::ValueSet);
    let number = |given: &[u8]| bytes::decode(given, field);
    let (value, mask) = match (form, key.kind) {
        (Some(Form::Exact(it)), kind) if in_set || kind == MatchKind::Exact => {
            return Ok(key.exactly(number(&it.value)?));
        }
        (Some(Form::Optional(it)), kind) if in_set || kind == MatchKind::Optional => {
            return Ok(key.exactly(number(&it.value)?));
        }
        (Some(Form::Range(it)), MatchKind::Range) => {
            let (low, high) = (number(&it.low)?, number(&it.high)?);
            let rank = |it: &Value| (field.kind != FieldKind::Signed || it.fits(field.width - 1), it.clone());
            return if rank(&low) <= rank(&high) {
                Ok(Match::Range { low, high })
            } else {
                invalid(format!("the range of `{name}` is empty"))
            };
        }
        (Some(Form::Ternary(it)), MatchKind::Ternary) => (number(&it.value)?, number(&it.mask)?),
        (Some(Form::Lpm(it)), kind) if in_set || kind == MatchKind::Lpm => {
            let Some(rest) =
                u32::try_from(it.prefix_len).ok().and_then(|length| field.width.checked_sub(length))
            else {
                return invalid(format!(
                    "`{name}` has {} bits, and so no prefix of {}",
                    field.width, it.prefix_len
                ));
            };
            (number(&it.value)?, Value(Value::ones(field.width).0 ^ Value::ones(rest).0))
        }
        (_, kind) => {
            return invalid(format!("the match kind of `{name}` is {}", format!("{kind:?}").to_lowercase()));
        }
    };
    match key.masked(&value, &mask) {
        Some(matched) if &value.0 & &mask.0 == value.0 => Ok(matched),
        _ => invalid(format!("the value of `{name}` has bits set outside its prefix or mask")),
    }
}

pub fn encode_key(table: &Table, ids: &TableIds, key: &[Match]) -> Vec<pb::FieldMatch> {
    let encode = |((key, matched), &field_id): ((&Key, &Match), &u32)| {
        let form = match matched {
            _ if key.wildcard().as_ref() == Some(matched) => return None,
            Match::Exact(value) => Form::Exact(form::Exact { value: bytes::encode(value) }),
            Match::Prefix { value, length } => {
                Form::Lpm(form::Lpm { value: bytes::encode(value), prefix_len: *length as i32 })
            }
            Match::Masked { value, mask }
                if table.role == TableRole::ValueSet && *mask == Value::ones(key.field.width) =>
            {
                Form::Exact(form::Exact { value: bytes::encode(value) })
            }
            Match::Masked { value, .. } if key.kind == MatchKind::Optional => {
                Form::Optional(form::Optional { value: bytes::encode(value) })
            }
            Match::Masked { value, mask } => {
                Form::Ternary(form::Ternary { value: bytes::encode(value), mask: bytes::encode(mask) })
            }
            Match::Range { low, high } => {
                Form::Range(form::Range { low: bytes::encode(low), high: bytes::encode(high) })
            }
        };
        Some(pb::FieldMatch { field_id, field_match_type: Some(form) })
    };
    table.keys.iter().zip(key).zip(&ids.keys).filter_map(encode).collect()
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
    let Some(at) = ids.actions.iter().position(|(id, _)| *id == action.action_id && *id != 0) else {
        return invalid(format!("`{}` has no action with the id {}", table.name, action.action_id));
    };
    let given =
        arrange("parameter", &ids.actions[at].1, action.params.iter().map(|it| (it.param_id, &it.value)))?;
    let decode = |(field, value): (&Field, Option<&Vec<u8>>)| match value {
        Some(value) => bytes::decode(value, field),
        None => invalid(format!("the parameter `{}` is missing", field.name)),
    };
    let params = table.actions[at].params.iter().zip(given).map(decode).collect::<Result<_>>()?;
    Ok(ActionCall { action: ActionId(at as u32), params })
}

pub fn encode_action(ids: &TableIds, call: &ActionCall) -> pb::Action {
    let (action_id, params) = ids.actions.get(call.action.index()).cloned().unwrap_or_default();
    let param = |(param_id, value)| pb::action::Param { param_id, value: bytes::encode(value) };
    pb::Action { action_id, params: params.into_iter().zip(&call.params).map(param).collect() }
}

/// What is given for each of `ids`.
pub fn arrange<T>(what: &str, ids: &[u32], given: impl Iterator<Item = (u32, T)>) -> Result<Vec<Option<T>>> {
    let mut arranged: Vec<_> = ids.iter().map(|_| None).collect();
    for (id, item) in given {
        let Some(at) = ids.iter().position(|known| *known == id) else {
            return invalid(format!("there is no {what} with the id {id}"));
        };
        if arranged[at].replace(item).is_some() {
            return invalid(format!("the {what} with the id {id} is given twice"));
        }
    }
    Ok(arranged)
}

pub fn decode_rates(config: Option<pb::MeterConfig>) -> Result<Option<MeterRates>> {
    let Some(pb::MeterConfig { cir, cburst, pir, pburst }) = config else { return Ok(None) };
    if cir.min(cburst).min(pburst) < 0 || pir < cir {
        return invalid("rates and bursts cannot be negative, nor the peak rate below the committed one");
    }
    let [committed_rate, committed_burst, peak_rate, peak_burst] =
        [cir, cburst, pir, pburst].map(|it| it as u64);
    Ok(Some(MeterRates { committed_rate, committed_burst, peak_rate, peak_burst }))
}

pub fn encode_rates(rates: MeterRates) -> pb::MeterConfig {
    let all = [rates.committed_rate, rates.committed_burst, rates.peak_rate, rates.peak_burst];
    let [cir, cburst, pir, pburst] = all.map(saturate);
    pb::MeterConfig { cir, cburst, pir, pburst }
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

/// The cells that an index names; without one, all.
pub fn decode_index(index: Option<pb::Index>, size: u32) -> Result<std::ops::Range<u32>> {
    match index.map(|it| it.index) {
        None => Ok(0..size),
        Some(..0) => invalid("an index cannot be negative"),
        Some(index) if index < size.into() => Ok(index as u32..index as u32 + 1),
        Some(index) => Err(Status::out_of_range(format!("there are {size} cells, and so no cell {index}"))),
    }
}

pub fn decode_replica(replica: &pb::Replica) -> Result<Replica> {
    let port = match &replica.port_kind {
        Some(PortKind::EgressPort(number)) => *number,
        Some(PortKind::Port(given)) => {
            let field = Field { name: "port".into(), width: 32, kind: FieldKind::Unsigned, type_name: None };
            bytes::decode(given, &field)?.limb(0) as u32
        }
        // Clients older than the `oneof` leave a zero out.
        None => 0,
    };
    let instance =
        replica.instance.try_into().map_err(|_| Status::out_of_range("an instance has 16 bits"))?;
    Ok(Replica { port: PortId(port), instance })
}

/// Every client knows the numeric form of a port, and only newer ones the byte string.
pub fn encode_replica(replica: &Replica, as_bytes: bool) -> pb::Replica {
    let port = match as_bytes {
        true => PortKind::Port(bytes::encode(&u64::from(replica.port.0).into())),
        false => PortKind::EgressPort(replica.port.0),
    };
    pb::Replica { port_kind: Some(port), instance: replica.instance.into() }
}
