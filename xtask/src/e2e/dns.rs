//! Stands in for the cluster's DNS. It knows the IPv4 addresses of Services, and forwards nothing.

use std::net::{Ipv4Addr, UdpSocket};

use anyhow::Result;
use serde_json::Value;

use crate::api::Api;
use crate::cluster::CLUSTER_DOMAIN;

const HEADER_LENGTH: usize = 12;
const TYPE_A: [u8; 2] = [0, 1];
const SERVER_FAILURE: u8 = 2;
const NO_SUCH_NAME: u8 = 3;

/// Answers queries for as long as the socket works.
pub fn serve(socket: &UdpSocket, api: &Api) {
    let mut buffer = [0; 1500];
    while let Ok((length, client)) = socket.recv_from(&mut buffer) {
        if let Some(response) = respond(&buffer[..length], |name| look_up(api, name, true)) {
            // A client that misses the response asks again.
            let _ = socket.send_to(&response, client);
        }
    }
}

/// The addresses of `SERVICE.NAMESPACE.svc.DOMAIN`, or `None` if there is no such name.
fn look_up(api: &Api, name: &str, follows_alias: bool) -> Result<Option<Vec<Ipv4Addr>>> {
    let labels = name.strip_suffix(&format!(".svc.{CLUSTER_DOMAIN}")).and_then(|rest| rest.split_once('.'));
    let is_label = |text: &str| text.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-');
    let Some((name, namespace)) = labels.filter(|(name, namespace)| is_label(name) && is_label(namespace))
    else {
        return Ok(None);
    };

    let service = api.get(&format!("/api/v1/namespaces/{namespace}/services/{name}"))?;
    let address = |value: &Value| value.as_str()?.parse().ok();
    match (service["spec"]["externalName"].as_str(), service["spec"]["clusterIP"].as_str()) {
        (Some(alias), _) if follows_alias => look_up(api, alias, false),
        (None, Some("None")) => {
            let endpoints = api.get(&format!("/api/v1/namespaces/{namespace}/endpoints/{name}"))?;
            let ready = items(&endpoints["subsets"]).flat_map(|subset| items(&subset["addresses"]));
            Ok(Some(ready.filter_map(|endpoint| address(&endpoint["ip"])).collect()))
        }
        _ => Ok(address(&service["spec"]["clusterIP"]).map(|address| vec![address])),
    }
}

fn items(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().into_iter().flatten()
}

/// The response to a query's first question, or `None` if it is malformed.
fn respond(query: &[u8], look_up: impl Fn(&str) -> Result<Option<Vec<Ipv4Addr>>>) -> Option<Vec<u8>> {
    let (name, name_length) = read_name(query.get(HEADER_LENGTH..)?)?;
    let question = query.get(HEADER_LENGTH..HEADER_LENGTH + name_length + 4)?;
    let wants_addresses = question[name_length..].starts_with(&TYPE_A);

    let (code, addresses) = match look_up(&name) {
        Ok(Some(addresses)) if wants_addresses => (0, addresses),
        Ok(Some(_)) => (0, Vec::new()),
        Ok(None) => (NO_SUCH_NAME, Vec::new()),
        Err(_) => (SERVER_FAILURE, Vec::new()),
    };

    // The query's id, flags for an authoritative response with recursion, and the counts of the four sections.
    let count = u8::try_from(addresses.len()).ok()?;
    let mut response = vec![query[0], query[1], 0x85, 0x80 | code, 0, 1, 0, count, 0, 0, 0, 0];
    response.extend(question);
    for address in addresses {
        // A pointer to the question's name, type A, class IN, no time to live, and four bytes of data.
        response.extend([0xc0, 12, 0, 1, 0, 1, 0, 0, 0, 0, 0, 4]);
        response.extend(address.octets());
    }
    Some(response)
}

/// The name at the start of `bytes`, and how many bytes it takes.
fn read_name(bytes: &[u8]) -> Option<(String, usize)> {
    let mut labels = Vec::new();
    let mut offset = 0;
    loop {
        let length = usize::from(*bytes.get(offset)?);
        offset += 1;
        if length == 0 {
            return Some((labels.join("."), offset));
        }

        labels.push(str::from_utf8(bytes.get(offset..offset + length)?).ok()?.to_ascii_lowercase());
        offset += length;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const QUERY: &[u8] = b"id\x01\0\0\x01\0\0\0\0\0\0\x03Web\x02ns\0\0\x01\0\x01";

    fn ask(query: &[u8], known: &str) -> Option<Vec<u8>> {
        respond(query, |name| Ok((name == known).then(|| vec![Ipv4Addr::new(10, 96, 0, 7)])))
    }

    #[test]
    fn a_known_name_has_its_address_and_another_does_not_exist() {
        assert!(ask(QUERY, "web.ns").unwrap().ends_with(&[0, 4, 10, 96, 0, 7]));
        assert_eq!(ask(QUERY, "other").unwrap()[3] & 0xf, NO_SUCH_NAME);
    }

    #[test]
    fn a_truncated_query_is_ignored() {
        assert!((0..QUERY.len()).all(|length| ask(&QUERY[..length], "web.ns").is_none()));
    }
}
