//! Each way of delivery under `p4k run`, in the kernel and in `p4k trace`. It also runs in the guest of `--vm`.

use std::fs;
use std::net::{IpAddr, UdpSocket};
use std::path::Path;
use std::time::Duration;

use etherparse::PacketBuilder;
use p4k_datapath::sandbox::{Sandbox, Tap};
use p4k_tests::delivery::{self, Way, firewall_verdicts, received};
use serde_json::{Value, json};

use crate::lab;
use crate::run::{FOLDER, Run};
use crate::traffic::shell;

/// Compiling under emulation can take minutes.
const START_TIMEOUT: Duration = Duration::from_secs(600);
const WEB: [u8; 4] = [10, 0, 0, 2];

fn probe(port: u16) -> Vec<u8> {
    let mut frame = Vec::new();
    let ethernet = PacketBuilder::ethernet2([2, 0, 0, 0, 0, 1], [2, 0, 0, 0, 0, 2]);
    ethernet.ipv4([10, 0, 0, 1], WEB, 64).udp(40000, port).write(&mut frame, &[0; 18]).unwrap();
    frame
}

fn port(name: &str) -> Value {
    json!({"name": name, "hostInterface": name, "traffic": "Both"})
}

fn arrivals() -> u64 {
    lab::json("p4k counter firewall arrivals")[0]["packets"].as_u64().unwrap_or(0)
}

#[test]
fn trace_and_the_kernel_agree_on_every_way_of_delivery() {
    let sandbox = Sandbox::enter().unwrap();
    let [client, web] = ["client", "web"].map(|name| {
        let namespace = sandbox.namespace(name).unwrap();
        sandbox.veth_into(name, &namespace, "eth0").unwrap();
        namespace
    });

    web.add_address("eth0", IpAddr::from(WEB), 24).unwrap();
    let tap = client.run(|| Tap::open("eth0").unwrap()).unwrap();

    let index = nix::net::if_::if_nametoindex("web").unwrap();
    delivery::redirect_object(&index.to_string(), Path::new("/run/redirect.o"));
    shell(
        "ip link add br0 up type bridge; ip link set client master br0; ip link set web master br0
         ip -n web link set eth0 address 02:00:00:00:00:02
         tc qdisc add dev client clsact; tc filter add dev client ingress bpf da obj /run/redirect.o sec tc",
    );

    fs::create_dir(FOLDER).unwrap();

    let mut run = None;
    for mode in ["TC", "XDP"] {
        let [sender, session] = delivery::sender(mode, port("web"), &[port("client")]);
        let firewall = delivery::firewall(mode, json!([port("web")]));
        fs::write("/run/all.yaml", format!("{sender}\n---\n{session}\n---\n{firewall}\n")).unwrap();
        fs::rename("/run/all.yaml", format!("{FOLDER}/all.yaml")).unwrap();
        run.get_or_insert_with(Run::start).expect_within(START_TIMEOUT, "ready");

        assert!(lab::json("p4k status").as_array().unwrap().iter().all(|it| it["ports"][0]["mode"] == mode));

        for way in Way::MATRIX {
            let cell = format!("{way:?} in {mode}");
            let before = arrivals();

            for (port, expected, verdict) in [(way.closed(), 0, "drop"), (way.open(), 1, "passOn")] {
                let socket = web.run(|| UdpSocket::bind((IpAddr::from(WEB), port))).unwrap().unwrap();
                tap.send(&probe(port)).unwrap();
                assert_eq!(received(&socket, expected), expected, "{cell}");

                let frame = hex::encode(probe(port));
                let mut trace = lab::json(&format!("p4k trace sender --port client --hex {frame}"));
                if matches!(way, Way::Stack | Way::Redirect) {
                    // With no pods, trace cannot know where the node takes a frame, and says so.
                    assert!(
                        trace["notes"][0].as_str().unwrap().contains("the node takes the frame"),
                        "{cell}"
                    );
                    trace = lab::json(&format!("p4k trace firewall --port web --from-host --hex {frame}"));
                }
                assert_eq!(firewall_verdicts(&trace), [verdict], "{cell}");
            }
            assert_eq!(arrivals(), before + 2, "{cell}");
        }
    }
}
