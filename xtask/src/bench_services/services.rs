//! The benchmark's Services. Each has one endpoint, which is a port of its own on one of the two servers.

use std::fs;
use std::net::{Ipv4Addr, SocketAddr, TcpListener, TcpStream};
use std::time::Duration;

use anyhow::{Context, Result};
use serde_json::{Value, json};
use xshell::{Shell, cmd};

use super::pod::Pod;
use super::testbed::Testbed;
use crate::api::Api;
use crate::process::{in_parallel, run_quietly, wait_until};
use crate::{interrupt, tools};

pub const COUNT: u16 = 5000;

const FIRST_ADDRESS: Ipv4Addr = Ipv4Addr::new(10, 96, 1, 0);
const PORT: u16 = 80;
const FIRST_TARGET_PORT: u16 = 10_000;
const WRITERS: usize = 8;
/// A setting of the network namespace that opens it.
const LOCAL_PORTS: &str = "/proc/sys/net/ipv4/ip_local_port_range";
const PROBE_PORTS: &str = "2000 9999";

/// A Service, by its number. It is the same in both clusters.
#[derive(Clone, Copy, PartialEq)]
pub struct Service(u16);

impl Service {
    pub const NEAR: Self = Self(0);
    /// The only one whose server is on the other node.
    pub const FAR: Self = Self(1);
    /// The only one for UDP. Its endpoint moves between the servers.
    pub const CHANGING: Self = Self(2);

    /// All but `NEAR` and `FAR`.
    pub fn others() -> Vec<Self> {
        (Self::CHANGING.0..COUNT).map(Self).collect()
    }

    pub fn address(self) -> SocketAddr {
        (Ipv4Addr::from_bits(FIRST_ADDRESS.to_bits() + u32::from(self.0)), PORT).into()
    }

    fn with_address(address: Ipv4Addr) -> Option<Self> {
        let number = address.to_bits().checked_sub(FIRST_ADDRESS.to_bits())?.try_into().ok()?;
        (number < COUNT).then_some(Self(number))
    }

    pub fn target_port(self) -> u16 {
        FIRST_TARGET_PORT + self.0
    }

    pub fn name(self) -> String {
        format!("service-{}", self.0)
    }

    fn server(self, testbed: &Testbed) -> &Pod {
        if self == Self::FAR { &testbed.far } else { &testbed.near }
    }

    pub fn listen(self, testbed: &Testbed) -> Result<TcpListener> {
        let server = self.server(testbed);
        server.inside(|| Ok(TcpListener::bind((server.ip, self.target_port()))?))
    }

    pub fn await_answer(self, testbed: &Testbed) -> Result<()> {
        let _listener = self.listen(testbed)?;
        testbed.client.inside(|| {
            // A SYN that comes before kube-proxy's rules leaves an untranslated entry in conntrack, and a later
            // connection from its port would time out. So these attempts take ports that the rounds do not.
            let usual_ports = fs::read_to_string(LOCAL_PORTS)?;
            fs::write(LOCAL_PORTS, PROBE_PORTS)?;

            wait_until(&format!("{} to answer", self.name()), || {
                interrupt::check()?;
                Ok(TcpStream::connect_timeout(&self.address(), Duration::from_millis(200)).is_ok())
            })?;
            Ok(fs::write(LOCAL_PORTS, usual_ports.trim())?)
        })
    }

    fn protocol(self) -> &'static str {
        if self == Self::CHANGING { "UDP" } else { "TCP" }
    }

    /// It has no selector, so no controller writes its endpoints.
    fn manifest(self) -> Value {
        let port = json!({"protocol": self.protocol(), "port": PORT, "targetPort": self.target_port()});
        json!({"metadata": {"name": self.name()}, "spec": {"clusterIP": self.address().ip(), "ports": [port]}})
    }

    fn slice(self, server: &Pod) -> Value {
        let labels = json!({
            "kubernetes.io/service-name": self.name(),
            "endpointslice.kubernetes.io/managed-by": "benchmark",
        });
        json!({
            "metadata": {"name": self.name(), "labels": labels},
            "addressType": "IPv4",
            "ports": [{"name": "", "protocol": self.protocol(), "port": self.target_port()}],
            "endpoints": endpoints(server),
        })
    }
}

pub fn endpoints(server: &Pod) -> Value {
    json!([{"addresses": [server.ip], "conditions": {"ready": true}}])
}

/// The path of the EndpointSlices, in the version that the API server prefers.
pub fn slices_path(api: &Api) -> Result<String> {
    let group = api.get("/apis/discovery.k8s.io")?;
    let version =
        group["preferredVersion"]["groupVersion"].as_str().context("there are no EndpointSlices")?;
    Ok(format!("/apis/{version}/namespaces/default/endpointslices"))
}

pub fn create(testbed: &Testbed, services: &[Service]) -> Result<()> {
    let api = testbed.api();
    let create_all = |path: &str, objects: Vec<Value>| {
        in_parallel(&objects, WRITERS, |object| interrupt::check().and_then(|()| api.create(path, object)))
    };

    // Slices first, so that no Service is ever without its endpoint, which would take rules of its own.
    create_all(&slices_path(api)?, services.iter().map(|it| it.slice(it.server(testbed))).collect())?;
    create_all("/api/v1/namespaces/default/services", services.iter().map(|it| it.manifest()).collect())
        .map(drop)
}

/// Waits until kube-proxy has every Service, and returns the one in the middle of its list.
///
/// A connection's first packet walks that list, which is in a new random order after each change.
pub fn await_middle_of_kube_proxy(testbed: &Testbed) -> Result<Service> {
    let mut list = Vec::new();
    wait_until("kube-proxy to have every Service", || {
        interrupt::check()?;
        let previous = std::mem::replace(&mut list, kube_proxy_list(testbed)?);
        Ok(list.len() == usize::from(COUNT) && list == previous)
    })?;

    let mut second_half = list.iter().copied().skip(list.len() / 2);
    second_half
        .find(|it| ![Service::FAR, Service::CHANGING].contains(it))
        .context("kube-proxy has no Services")
}

/// The Service's place in kube-proxy's list, from 1, and the list's length.
pub fn place_in_kube_proxy(testbed: &Testbed, service: Service) -> Result<(usize, usize)> {
    let list = kube_proxy_list(testbed)?;
    let index = list.iter().position(|it| *it == service).context("kube-proxy has lost the Service")?;
    Ok((index + 1, list.len()))
}

fn kube_proxy_list(testbed: &Testbed) -> Result<Vec<Service>> {
    let iptables = tools::locate("iptables", &tools::search_path(Vec::new())?)?;
    let rules = testbed.node.inside(|| {
        let sh = Shell::new()?;
        run_quietly(cmd!(sh, "{iptables} --wait --table nat --list-rules KUBE-SERVICES"))
    })?;
    Ok(services_in(&rules))
}

fn services_in(rules: &str) -> Vec<Service> {
    let service = |rule: &str| {
        let (address, _) = rule.split_once(" -d ")?.1.split_once("/32")?;
        Service::with_address(address.parse().ok()?)
    };
    rules.lines().filter(|rule| rule.contains("-j KUBE-SVC-")).filter_map(service).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn kube_proxys_list_has_each_of_our_services_once() {
        let rules = "-N KUBE-SERVICES
-A KUBE-SERVICES ! -s 10.244.0.0/16 -d 10.96.2.1/32 -p tcp -m tcp --dport 80 -j KUBE-MARK-MASQ
-A KUBE-SERVICES -d 10.96.2.1/32 -p tcp -m tcp --dport 80 -j KUBE-SVC-A
-A KUBE-SERVICES -d 10.96.0.1/32 -p tcp -m tcp --dport 443 -j KUBE-SVC-B
-A KUBE-SERVICES -d 10.96.1.0/32 -p tcp -m tcp --dport 80 -j KUBE-SVC-C";

        assert!(services_in(rules) == [Service(257), Service::NEAR]);
    }
}
