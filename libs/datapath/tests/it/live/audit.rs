//! `Enforcement::Audit`.

use p4k_artifact::CounterId;
use p4k_artifact::ports::FLOOD;
use p4k_datapath::{Audit, Enforcement, Mode, Pipeline};

use super::relay::{COPYING, PASS_ON, PLAIN, both, name, relay, send};
use super::rig::{MODES, Rig};

const DROPPED: u8 = 0;
const CHANGED: u8 = 1;
const SENT: u8 = 2;
const FLOODED: u8 = 3;

fn audited(mode: Mode) -> Pipeline {
    let rules = [
        (None, Some(CHANGED), send(PASS_ON, 1)),
        (None, Some(SENT), send(2, 1)),
        (None, Some(FLOODED), send(FLOOD.0, 1)),
    ];
    Pipeline { enforcement: Enforcement::Audit, ..relay(&COPYING, mode, &[both("p0"), both("p2")], &rules) }
}

#[test]
fn an_audited_pipeline_counts_what_it_would_do_and_does_nothing() {
    for mode in MODES {
        let mut rig = Rig::new();
        super::rig::shell("ip link set p2 nomaster");
        let next = Pipeline {
            priority: 5000,
            ..relay(&PLAIN, mode, &[both("p0")], &[(None, None, send(PASS_ON, 7))])
        };
        rig.apply_in_any_mode(&[("audited", audited(mode)), ("next", next)]);

        // Each class meets it once on leaving pod 0, and once on arriving there.
        for class in [DROPPED, CHANGED, SENT, FLOODED] {
            assert_eq!(rig.arrivals(0, class, 1, 1), [[7]], "{mode:?}, class {class}");
            assert_eq!(rig.arrivals(1, class, 1, 0), [[7]], "{mode:?}, class {class}");
        }
        assert_eq!(rig.pods[2].receive(std::time::Duration::ZERO), None);

        // A flood from the node would go to both ports.
        let name = name("audited");
        assert_eq!(rig.datapath.audit(&name).unwrap(), Audit { dropped: 2, changed: 2, sent: 5 });
        assert_eq!(rig.datapath.stats(&name).unwrap().drops.values().sum::<u64>(), 0);
        let counted = rig.datapath.state(&name).unwrap().counter(CounterId(0), 0..1).unwrap();
        assert_eq!(counted[0].packets, 8);
    }
}

#[test]
fn enforcement_can_be_turned_on_and_off() {
    let mut rig = Rig::new();
    for (enforcement, arriving) in
        [(Enforcement::Audit, 1), (Enforcement::Enforce, 0), (Enforcement::Audit, 1)]
    {
        rig.apply(&[("one", Pipeline { enforcement, ..audited(Mode::Tc) })]);
        assert_eq!(rig.arrivals(0, DROPPED, arriving, 1).len(), arriving, "{enforcement:?}");
    }
}
