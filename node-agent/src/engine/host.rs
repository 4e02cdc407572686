//! Tells the planner of this node's interfaces and routes, for the ports and entries that follow them.

use p4k_datapath::Error;
use p4k_datapath::net::{self, Interfaces};
use p4k_plan::{Collection, Host, Route};

use super::Engine;

impl Engine {
    pub(super) fn survey_host(&mut self) -> Result<(), Error> {
        // A router can have a million routes, so they are read only if something needs them.
        let mut specs = self.world.pipelines_here().flat_map(|(name, _)| self.specs(name));
        let is_needed = specs.any(Host::is_needed_by)
            || self.world.catalog.has_asked_for(Collection::Routes)
            || self.restored_collections.contains(&Collection::Routes);
        drop(specs);
        if !is_needed {
            return Ok(());
        }

        let survey = self.datapath.survey();
        let interfaces = survey.interfaces()?;
        let routes = survey.routes()?;

        let selectable = interfaces.iter().filter(|interface| !interface.is_internal());
        self.world.cluster.host = Host {
            interfaces: selectable.map(|interface| interface.name.clone()).collect(),
            routes: routes.iter().filter_map(|route| by_name(route, &interfaces)).collect(),
            node_ips: self.world.node.ips.clone(),
        };
        Ok(())
    }
}

fn by_name(route: &net::Route, interfaces: &Interfaces) -> Option<Route> {
    Some(Route {
        destination: route.destination,
        interface: interfaces.get(route.interface)?.name.clone(),
        source: route.source,
        is_local: route.is_local,
        metric: route.metric,
    })
}
