//! The tutorials' `topology.json`.

use std::time::Duration;

use p4k_manifest::bmv2::Topology;

fn with_links(links: &str) -> Result<Topology, String> {
    let file = tempfile::NamedTempFile::new().unwrap();
    let nodes = r#""hosts": {"h1": {"ip": "10.0.0.1", "mac": "08:00:00:00:01:11"}},
                   "switches": {"s10": {"cpu_port": "255"}, "s2": {"runtime": "s2.json"}}"#;
    std::fs::write(&file, format!("{{{nodes},\n\"links\": [{links}]}}")).unwrap();

    Topology::read(file.path()).map_err(|error| error.message)
}

#[test]
fn names_numbers_and_units_are_mininets() {
    let topology =
        with_links(r#"["s2-p1", "h1", 5], ["h1", "s10-p3", "0", 0.5], ["s2-p2", "s10-p2", "250us", null]"#);
    let topology = topology.unwrap();

    assert_eq!(topology.hosts[0].address, "10.0.0.1/8".parse().ok());
    assert_eq!(topology.hosts[0].mac, Some([8, 0, 0, 0, 1, 0x11]));
    let switches = Vec::from_iter(topology.switches.iter().map(|switch| (&*switch.name, switch.cpu_port)));
    assert_eq!(switches, [("s2", None), ("s10", Some(255))]);
    assert!(topology.warnings[0].message.starts_with("unknown field `runtime`"));

    let interfaces =
        Vec::from_iter(topology.links.iter().flat_map(|link| &link.ends).map(|end| &*end.interface));
    assert_eq!(interfaces, ["s2-eth1", "eth0", "eth1", "s10-eth3", "s2-eth2", "s10-eth2"]);
    let properties = Vec::from_iter(topology.links.iter().map(|link| (link.latency, link.bits_per_second)));
    assert_eq!(
        properties,
        [
            (Duration::from_millis(5), None),
            (Duration::ZERO, Some(500_000)),
            (Duration::from_micros(250), None)
        ]
    );
}

#[test]
fn a_faulty_link_is_refused() {
    for (links, message) in [
        (r#"["h1", "s3-p1"]"#, "unknown host or switch `s3`"),
        (r#"["h1", "s2"]"#, "name one of the switch's ports, as in `s2-p1`"),
        (r#"["h1", "s2-p1"], ["s2-p1", "s10-p1"]"#, "the link of line 3 has s2-eth1 too"),
        (r#"["h1"]"#, "a link is [END, END]"),
        (r#"["h1", "h1"]"#, "a link needs two different ends"),
        (r#"["h1", "s2-p1", "soon"]"#, "`soon` is not a latency"),
        (r#"["h1", "s2-p1", -1]"#, "`-1` is not a latency"),
        (r#"["h1", "s2-p1", 0, "1Mbit"]"#, "`1Mbit` is not a rate in Mbit/s"),
    ] {
        let error = with_links(links).unwrap_err();
        assert!(error.starts_with(message), "{links}: {error}");
    }
}
