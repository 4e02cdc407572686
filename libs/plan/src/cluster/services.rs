//! Joins Services to their EndpointSlices. A change to either joins only that one Service again.

use std::collections::{BTreeMap, BTreeSet};
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use super::change_log::ChangeLog;
use super::service::PortSpec;
use super::{EndpointSlice, ObjectName, Service, ServiceEndpoint, ServiceIds};
use crate::Node;

#[derive(Debug, Default)]
pub struct Services {
    /// Restore these before the first Service is applied.
    pub ids: ServiceIds,
    joined: BTreeMap<ObjectName, JoinedService>,
    /// By Service, then by the slice's own name.
    slices: BTreeMap<ObjectName, BTreeMap<ObjectName, EndpointSlice>>,
    /// The Service of each slice, since an edit can move a slice to another.
    service_of_slice: BTreeMap<ObjectName, ObjectName>,
    /// Those that have a `healthCheckNodePort`.
    health_checked: BTreeSet<ObjectName>,
    change_log: ChangeLog,
}

#[derive(Debug)]
pub struct JoinedService {
    pub service: Arc<Service>,
    pub ports: Vec<JoinedPort>,
}

#[derive(Debug)]
pub struct JoinedPort {
    pub port: Arc<ServicePort>,
    /// In order of address.
    pub endpoints: Arc<[Arc<ServiceEndpoint>]>,
}

#[derive(Debug, Default, PartialEq, Eq)]
pub struct ServicePort {
    pub id: u32,
    /// `NAMESPACE/NAME`, with `:PORT` if the port has a name.
    pub name: String,
    pub service: Arc<Service>,
    pub spec: PortSpec,
}

impl Hash for ServicePort {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.id.hash(state);
    }
}

/// What a node answers on a Service's `healthCheckNodePort`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct HealthCheck {
    pub service: ObjectName,
    pub local_endpoints: usize,
}

impl Services {
    /// Returns whether anything has changed.
    pub fn apply(&mut self, service: Service) -> bool {
        let known = self.joined.get(&service.name);
        if known.is_some_and(|known| *known.service == service) {
            return false;
        }

        let has_port = |name: &String| service.ports.iter().any(|port| port.name == *name);
        for JoinedPort { port, .. } in known.iter().flat_map(|known| &known.ports) {
            if !has_port(&port.spec.name) || service.cluster_ips.is_empty() {
                self.ids.release(&port.name);
            }
        }

        // A Service with no cluster IP is only a name in DNS.
        let service = Arc::new(service);
        let mut ports = Vec::new();
        for spec in service.ports.iter().filter(|_| !service.cluster_ips.is_empty()) {
            let colon = if spec.name.is_empty() { "" } else { ":" };
            let name = format!("{}{colon}{}", service.name, spec.name);
            let port =
                ServicePort { id: self.ids.of(&name), name, service: service.clone(), spec: spec.clone() };
            ports.push(JoinedPort { port: Arc::new(port), endpoints: Arc::default() });
        }

        let name = service.name.clone();
        if service.health_check_port.is_some() {
            self.health_checked.insert(name.clone());
        } else {
            self.health_checked.remove(&name);
        }

        self.change_log.record(&name);
        self.joined.insert(name.clone(), JoinedService { service, ports });
        self.join(&name);
        true
    }

    pub fn remove(&mut self, name: &ObjectName) {
        self.health_checked.remove(name);
        self.change_log.record(name);

        for JoinedPort { port, .. } in self.joined.remove(name).into_iter().flat_map(|known| known.ports) {
            self.ids.release(&port.name);
        }
    }

    /// Makes these the only Services.
    pub fn replace(&mut self, services: Vec<Service>) {
        let listed: BTreeSet<_> = services.iter().map(|service| &service.name).collect();
        for (name, _) in self.joined.extract_if(.., |name, _| !listed.contains(name)) {
            self.health_checked.remove(&name);
            self.change_log.record(&name);
        }
        for service in services {
            self.apply(service);
        }

        let ports = self.joined.values().flat_map(|joined| &joined.ports);
        self.ids.release_all_but(&ports.map(|joined| joined.port.name.as_str()).collect());
    }

    /// Returns whether any Service's endpoints have changed.
    pub fn apply_slice(&mut self, mut slice: EndpointSlice) -> bool {
        let name = ObjectName::of(&slice.metadata);
        let Some(service) = slice.service() else { return self.remove_slice(&name) };

        let has_moved = self.service_of_slice.get(&name).is_some_and(|known| *known != service);
        let left_another = has_moved && self.remove_slice(&name);

        // Managed fields and the like would take more memory than the endpoints.
        slice.metadata = Default::default();
        self.service_of_slice.insert(name.clone(), service.clone());
        self.slices.entry(service.clone()).or_default().insert(name, slice);

        self.join(&service) || left_another
    }

    /// Returns whether any Service's endpoints have changed.
    pub fn remove_slice(&mut self, name: &ObjectName) -> bool {
        let Some(service) = self.service_of_slice.remove(name) else { return false };

        let slices = self.slices.entry(service.clone()).or_default();
        slices.remove(name);
        if slices.is_empty() {
            self.slices.remove(&service);
        }

        self.join(&service)
    }

    /// Makes these the only slices.
    pub fn replace_slices(&mut self, slices: Vec<EndpointSlice>) {
        let listed: BTreeSet<_> = slices.iter().map(|slice| ObjectName::of(&slice.metadata)).collect();
        let gone: Vec<_> =
            self.service_of_slice.keys().filter(|name| !listed.contains(name)).cloned().collect();

        for name in gone {
            self.remove_slice(&name);
        }
        for slice in slices {
            self.apply_slice(slice);
        }
    }

    /// What `node` tells load balancers, by port.
    pub fn health_checks(&self, node: &Node) -> BTreeMap<u16, HealthCheck> {
        let check = |joined: &JoinedService| {
            let port = joined.service.health_check_port?;
            let endpoints = joined.ports.iter().flat_map(|port| port.endpoints.iter());
            let local = endpoints.filter(|endpoint| endpoint.is_ready && endpoint.is_on(node));
            let local_endpoints = BTreeSet::from_iter(local.map(|endpoint| endpoint.ip)).len();

            Some((port, HealthCheck { service: joined.service.name.clone(), local_endpoints }))
        };

        self.health_checked.iter().filter_map(|name| check(self.joined.get(name)?)).collect()
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &JoinedService> {
        self.joined.values()
    }

    pub(crate) fn get(&self, name: &ObjectName) -> Option<&JoinedService> {
        self.joined.get(name)
    }

    /// It has each Service whose spec or endpoints have changed.
    pub(crate) fn change_log(&self) -> &ChangeLog {
        &self.change_log
    }

    /// Returns whether the Service's endpoints have changed.
    fn join(&mut self, service: &ObjectName) -> bool {
        let Some(joined) = self.joined.get_mut(service) else { return false };
        let slices = self.slices.get(service).into_iter().flat_map(BTreeMap::values);

        let mut has_changed = false;
        for JoinedPort { port, endpoints } in &mut joined.ports {
            // While an endpoint moves between slices it is in both, and then the ready one counts.
            let mut found: Vec<_> = slices.clone().flat_map(|slice| slice.endpoints_of(&port.spec)).collect();
            found.sort_by_key(|endpoint| (endpoint.ip, endpoint.port, !endpoint.is_ready));
            found.dedup_by_key(|endpoint| (endpoint.ip, endpoint.port));

            if !found.iter().eq(endpoints.iter().map(Arc::as_ref)) {
                *endpoints = found.into_iter().map(Arc::new).collect();
                has_changed = true;
            }
        }

        if has_changed {
            self.change_log.record(service);
        }
        has_changed
    }
}
