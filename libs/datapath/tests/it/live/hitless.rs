//! Changes under numbered traffic: none lost, none doubled, none leaked.

use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use p4k_artifact::CounterId;
use p4k_datapath::sandbox::Tap;
use p4k_datapath::{Mode, Pipeline, Port};

use super::relay::{COPYING, PASS_ON, PLAIN, RelayAction, Rule, link, name, relay, send};
use super::rig::{self, MODES, Rig, TIMEOUT, all_ports, restart};

const FORWARDED: u8 = 0;
const PASSED_ON: u8 = 1;
const REFUSED: u8 = 2;
const RULES: [Rule; 2] = [
    (None, Some(FORWARDED), RelayAction::Send { port: 2, stamp: 1 }),
    (None, Some(PASSED_ON), RelayAction::Send { port: PASS_ON, stamp: 2 }),
];
/// Far fewer than a veth's ring holds, so that a busy CPU cannot cause a loss.
const MOST_IN_FLIGHT: u32 = 60;
const LONGEST_RUN: Duration = Duration::from_secs(300);

/// Sends probes of the three classes in turn from pod 0 to pod 1 while `change` runs. Returns how many.
fn under_traffic(rig: &mut Rig, change: impl FnOnce(&mut Rig)) -> u32 {
    let [from, to] = [0, 1].map(|pod| rig.pods[pod].namespace.run(|| Tap::open("eth0").unwrap()).unwrap());
    let is_over = AtomicBool::new(false);
    let sent = AtomicU32::new(0);

    let traffic = || {
        let started = Instant::now();
        let mut arrived = Vec::new();
        let due = |sent: u32| (sent / 3 * 2) as usize;

        while !is_over.load(Relaxed) && started.elapsed() < LONGEST_RUN {
            [FORWARDED, PASSED_ON, REFUSED]
                .into_iter()
                .for_each(|class| from.send(&rig::frame(sent.fetch_add(1, Relaxed), class)).unwrap());
            let lags = due(sent.load(Relaxed)) > arrived.len() + MOST_IN_FLIGHT as usize;
            arrived.extend(rig::receive(&to, if lags { TIMEOUT } else { Duration::ZERO }));
            arrived.extend(std::iter::from_fn(|| rig::receive(&to, Duration::ZERO)));
            thread::sleep(Duration::from_micros(150));
        }

        let missing = due(sent.load(Relaxed)).saturating_sub(arrived.len());
        arrived.extend(std::iter::from_fn(|| rig::receive(&to, TIMEOUT)).take(missing));
        arrived.extend(rig::receive(&to, Duration::ZERO));
        arrived
    };

    let arrived = thread::scope(|scope| {
        let traffic = scope.spawn(traffic);
        while sent.load(Relaxed) == 0 {
            thread::yield_now();
        }
        let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| change(rig)));
        is_over.store(true, Relaxed);
        outcome.unwrap();
        traffic.join().unwrap()
    });

    assert_eq!(arrived.iter().find(|probe| probe.class == REFUSED || probe.trail.is_empty()), None, "leaked");
    let mut numbers: Vec<_> = arrived.iter().map(|probe| probe.number).collect();
    numbers.sort();
    let allowed: Vec<_> = (0..sent.into_inner()).filter(|number| number % 3 != u32::from(REFUSED)).collect();
    assert_eq!(allowed.iter().zip(&numbers).find(|(due, came)| due != came), None, "lost or doubled");
    assert_eq!(numbers.len(), allowed.len());
    numbers.len() as u32 / 2 * 3
}

#[test]
fn programs_entries_and_restarts_change_no_frame_and_counters_carry_on() {
    for mode in MODES {
        let mut rig = Rig::new();
        rig.apply(&[("wall", relay(&PLAIN, mode, &all_ports(), &RULES))]);
        let more = [RULES[0], (Some(3), None, send(1, 9)), RULES[1]];

        let sent = under_traffic(&mut rig, |rig| {
            for (build, rules) in
                [(&COPYING, &RULES[..]), (&COPYING, &more), (&PLAIN, &more), (&PLAIN, &RULES)]
            {
                rig.apply(&[("wall", relay(build, mode, &all_ports(), rules))]);
                restart(rig);
            }
        });

        let counted = rig.datapath.state(&name("wall")).unwrap().counter(CounterId(0), 0..1).unwrap();
        assert_eq!(counted[0].packets, u64::from(sent));
    }
}

#[test]
fn a_change_of_mode_loses_no_frame() {
    let mut rig = Rig::new();
    rig.apply(&[("wall", relay(&PLAIN, Mode::Tc, &all_ports(), &RULES))]);
    under_traffic(&mut rig, |rig| {
        for (build, mode) in
            [(&PLAIN, Mode::Xdp), (&PLAIN, Mode::Tc), (&COPYING, Mode::Xdp), (&PLAIN, Mode::Tc)]
        {
            rig.apply(&[("wall", relay(build, mode, &all_ports(), &RULES))]);
        }
    });
}

#[test]
fn functions_are_spliced_in_and_out_and_a_linked_program_is_swapped() {
    for mode in MODES {
        let mut rig = Rig::new();
        let entrance = [Port::interface("p0"), link("exit", 1)];
        let wall = ("wall", relay(&PLAIN, mode, &entrance, &RULES));
        let exit = |build| {
            (
                "exit",
                relay(build, mode, &[link("wall", 2), Port::interface("p1")], &[(None, None, send(2, 3))]),
            )
        };
        let monitor = |priority| {
            (
                "monitor",
                Pipeline {
                    priority,
                    ..relay(&PLAIN, mode, &entrance[..1], &[(None, None, send(PASS_ON, 4))])
                },
            )
        };

        rig.apply(&[wall.clone(), exit(&PLAIN)]);
        under_traffic(&mut rig, |rig| {
            rig.apply(&[wall.clone(), exit(&PLAIN), monitor(-1)]);
            rig.apply(&[wall.clone(), exit(&COPYING), monitor(1)]);
            rig.apply(&[wall.clone(), exit(&COPYING)]);
        });

        assert_eq!(rig.trail(0, 1, FORWARDED), [1, 103]);
    }
}
