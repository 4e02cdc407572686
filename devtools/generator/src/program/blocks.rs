//! The blocks of each architecture's program, and its ways to forward a frame.

use super::Architecture;
use super::control::Control;
use super::layout::{BRIDGE_FIELDS, Place};
use super::writer::{Writer, braces};

impl Writer<'_> {
    pub fn program(&mut self) -> String {
        let (include, annotation, blocks) = match self.architecture {
            Architecture::Psa => ("psa", "", self.psa()),
            Architecture::V1model => ("v1model", "@field_list(1) ", self.v1model()),
            Architecture::Pna => ("pna", "", self.pna()),
        };

        let types = self.layout.declarations(annotation);
        format!(
            "#include <core.p4>\n#include <{include}.p4>\nerror {{ Checked }}\n{types}\n{}\n",
            blocks.join("\n")
        )
    }

    /// A port from 0 to 3. Port 0 passes the frame on.
    fn port(&mut self, width: u32) -> String {
        format!("(bit<{width}>) {}", self.variable(2))
    }

    /// A statement that changes where the frame goes. Most that could loop run only on the frame's first pass.
    pub fn forwarding(&mut self, control: &Control) -> String {
        let id = self.variable(2);
        let choice = self.rng.in_range(0..=7);

        let once = |is_first: &str, statement: &str| format!("if ({is_first}) {{ {statement} }}");
        let psa_clone = format!(
            "ostd.clone = true; ostd.clone_session_id = (CloneSessionId_t) (CloneSessionIdUint_t) {id};"
        );
        let v1_clone = |kind| format!("clone_preserving_field_list(CloneType.{kind}, (bit<32>) {id}, 1);");
        let psa_is_first = "istd.packet_path == PSA_PacketPath_t.NORMAL";
        let v1_is_first = "std.instance_type == 0";

        match (self.architecture, control.is_egress, choice) {
            (Architecture::Psa, false, 0) => "ingress_drop(ostd);".into(),
            (Architecture::Psa, false, 1) => {
                format!("multicast(ostd, (MulticastGroup_t) (MulticastGroupUint_t) {id});")
            }
            (Architecture::Psa, false, 2) => psa_clone,
            (Architecture::Psa, false, 3) => once(psa_is_first, "ostd.resubmit = true;"),
            (Architecture::Psa, false, 4) => once(psa_is_first, "send_to_port(ostd, PSA_PORT_RECIRCULATE);"),
            (Architecture::Psa, false, 5) => {
                format!("send_to_port(ostd, {});", self.rng.pick(&["PSA_PORT_CPU", "PSA_PORT_RECIRCULATE"]))
            }
            (Architecture::Psa, false, _) => format!("send_to_port(ostd, (PortId_t) {});", self.port(32)),
            (Architecture::Psa, true, 0..=3) => "egress_drop(ostd);".into(),
            (Architecture::Psa, true, _) => {
                once("istd.packet_path != PSA_PacketPath_t.CLONE_E2E", &psa_clone)
            }
            (Architecture::V1model, _, 0) => "mark_to_drop(std);".into(),
            (Architecture::V1model, _, 1) => format!("truncate(10 + (bit<32>) {});", self.variable(5)),
            (Architecture::V1model, false, 2) => format!("std.mcast_grp = (bit<16>) {id};"),
            (Architecture::V1model, false, 3) => v1_clone("I2E"),
            (Architecture::V1model, false, 4) => once(v1_is_first, "resubmit_preserving_field_list(1);"),
            (Architecture::V1model, false, _) => format!("std.egress_spec = {};", self.port(9)),
            (Architecture::V1model, true, 2..=4) => once(v1_is_first, &v1_clone("E2E")),
            (Architecture::V1model, true, _) => {
                once(&format!("{v1_is_first} && {id} == 1"), "recirculate_preserving_field_list(1);")
            }
            (Architecture::Pna, _, 0) => "drop_packet();".into(),
            (Architecture::Pna, _, 1 | 2) => {
                format!(
                    "mirror_packet((MirrorSlotId_t) 0, (MirrorSessionId_t) (MirrorSessionIdUint_t) {id});"
                )
            }
            (Architecture::Pna, _, 3) => once("(PassNumberUint_t) istd.pass == 0", "recirculate();"),
            (Architecture::Pna, _, _) => format!("send_to_port((PortId_t) {});", self.port(32)),
        }
    }

    fn psa(&mut self) -> Vec<String> {
        let data = "inout headers_t hdr, inout metadata_t meta";
        let parsed = "packet_in pkt, out headers_t hdr, inout metadata_t meta";
        let inherit = |path: &str, name: &str| {
            format!("if (istd.packet_path == PSA_PacketPath_t.{path}) {{ meta = {name}; }} ")
        };
        let is_error = ("((bit<1>) (istd.parser_error != error.NoError))", 1);

        let mut ingress_prologue = format!("send_to_port(ostd, (PortId_t) {});", self.port(32));
        let mut egress_prologue =
            ["meta = bridged; ".into(), inherit("CLONE_I2E", "i2e"), inherit("CLONE_E2E", "e2e")].concat();
        let ingress_inputs = [is_error, ("((bit<32>) istd.ingress_port)", 32)];
        let mut egress_inputs =
            vec![is_error, ("((bit<32>) istd.egress_port)", 32), ("((bit<16>) istd.instance)", 16)];

        let (has_no_egress, bridges) = self.rng.pick(&[(true, false), (false, false), (false, true)]);
        if bridges {
            ingress_prologue += &self.fill_bridge();
            egress_prologue += self.rng.pick(&[
                "pkt.extract(hdr.bridge);",
                "if (istd.packet_path == PSA_PacketPath_t.NORMAL_UNICAST \
                 || istd.packet_path == PSA_PacketPath_t.NORMAL_MULTICAST) { pkt.extract(hdr.bridge); }",
            ]);
            // Several times over, so that egress is likely to read them.
            egress_inputs.extend(BRIDGE_FIELDS.repeat(3));
        }

        let (egress_parser, egress, egress_emissions) = match has_no_egress {
            true => ("{ state start { transition accept; } }".into(), "{ apply {} }".into(), Vec::new()),
            false => (
                self.parser(&egress_prologue),
                self.control(true, &egress_inputs, String::new()),
                self.emissions(),
            ),
        };

        vec![
            format!(
                "parser ParseIn({parsed}, in psa_ingress_parser_input_metadata_t istd, in metadata_t again, in metadata_t round) {}",
                self.parser(&[inherit("RESUBMIT", "again"), inherit("RECIRCULATE", "round")].concat())
            ),
            format!(
                "control In({data}, in psa_ingress_input_metadata_t istd, inout psa_ingress_output_metadata_t ostd) {}",
                self.control(false, &ingress_inputs, ingress_prologue)
            ),
            format!(
                "control DeparseIn(packet_out pkt, out metadata_t i2e, out metadata_t again, out metadata_t bridged, \
                 inout headers_t hdr, in metadata_t meta, in psa_ingress_output_metadata_t istd) {}",
                self.psa_deparser(bridges)
            ),
            format!(
                "parser ParseOut({parsed}, in psa_egress_parser_input_metadata_t istd, \
                 in metadata_t bridged, in metadata_t i2e, in metadata_t e2e) {egress_parser}"
            ),
            format!(
                "control Out({data}, in psa_egress_input_metadata_t istd, inout psa_egress_output_metadata_t ostd) {egress}"
            ),
            format!(
                "control DeparseOut(packet_out pkt, out metadata_t e2e, out metadata_t round, inout headers_t hdr, \
                 in metadata_t meta, in psa_egress_output_metadata_t istd, in psa_egress_deparser_input_metadata_t edstd) {}",
                apply(&[vec!["e2e = meta; round = meta;".into()], egress_emissions].concat())
            ),
            "PSA_Switch(IngressPipeline(ParseIn(), In(), DeparseIn()), PacketReplicationEngine(), \
             EgressPipeline(ParseOut(), Out(), DeparseOut()), BufferingQueueingEngine()) main;"
                .into(),
        ]
    }

    /// Makes up the header that ingress puts in front of a frame for egress to take off.
    fn fill_bridge(&mut self) -> String {
        let values = BRIDGE_FIELDS.map(|(_, width)| self.bits(width, 1)).join(", ");
        let condition = if self.rng.one_in(4) { self.condition(0) } else { "true".into() };
        format!("\nif ({condition}) {{ hdr.bridge = {{ {values} }}; }}")
    }

    fn psa_deparser(&mut self, bridges: bool) -> String {
        let mut declarations = Vec::new();
        let mut body = vec!["i2e = meta; again = meta; bridged = meta;".to_owned()];

        if self.rng.one_in(4) {
            declarations.push("InternetChecksum() sum;".into());
            let added = self.words();
            let subtracted = self.words();
            body.push(format!(
                "sum.add({added}); sum.subtract({subtracted}); hdr.ethernet.src[15:0] = sum.get();"
            ));
        }

        if self.rng.one_in(4) {
            declarations.push("Digest<metadata_t>() report;".into());
            body.push(format!("if ({}) {{ report.pack(meta); }}", self.condition(0)));
        }

        if bridges {
            body.push("pkt.emit(hdr.bridge);".into());
        }
        let mut emissions = self.emissions();
        if let Some(last) = emissions.last_mut().filter(|_| self.rng.one_in(6)) {
            *last = format!("if ({}) {{ {last} }}", self.condition(0));
        }

        declarations.push(format!("apply {}", braces(&[body, emissions].concat())));
        braces(&declarations)
    }

    fn v1model(&mut self) -> Vec<String> {
        let data = "inout headers_t hdr, inout metadata_t meta";
        let standard = "inout standard_metadata_t std";
        let inputs = [
            ("((bit<1>) (std.parser_error != error.NoError))", 1),
            ("std.checksum_error", 1),
            ("std.ingress_port", 9),
            ("std.packet_length", 32),
            ("std.instance_type", 32),
            ("std.egress_rid", 16),
        ];

        let first_port = format!("std.egress_spec = {};", self.port(9));
        let egress = if self.rng.one_in(3) { apply(&[]) } else { self.control(true, &inputs, String::new()) };

        vec![
            format!(
                "parser Parse(packet_in pkt, out headers_t hdr, inout metadata_t meta, {standard}) {}",
                self.parser("")
            ),
            format!("control Verify({data}) {}", self.v1model_checksum("verify")),
            format!("control In({data}, {standard}) {}", self.control(false, &inputs, first_port)),
            format!("control Out({data}, {standard}) {egress}"),
            format!("control Update({data}) {}", self.v1model_checksum("update")),
            format!("control Deparse(packet_out pkt, in headers_t hdr) {}", apply(&self.emissions())),
            "V1Switch(Parse(), Verify(), In(), Out(), Update(), Deparse()) main;".into(),
        ]
    }

    fn v1model_checksum(&mut self, verb: &str) -> String {
        if !self.rng.one_in(3) {
            return apply(&[]);
        }

        let sums: Vec<Place> =
            self.places.iter().filter(|place| place.type_text() == "bit<16>").cloned().collect();
        let variant = self.rng.pick(&["", "_with_payload"]);
        let sum = self.rng.pick(&sums).text;

        apply(&[format!(
            "{verb}_checksum{variant}({}, {}, {sum}, HashAlgorithm.csum16);",
            self.condition(0),
            self.words()
        )])
    }

    fn pna(&mut self) -> Vec<String> {
        let inputs =
            [("((bit<1>) (istd.parser_error != error.NoError))", 1), ("((bit<32>) istd.input_port)", 32)];
        let first_port = format!("send_to_port((PortId_t) {});", self.port(32));

        vec![
            format!(
                "parser Parse(packet_in pkt, out headers_t hdr, inout metadata_t meta, in pna_main_parser_input_metadata_t istd) {}",
                self.parser("")
            ),
            "control Pre(in headers_t hdr, inout metadata_t meta, in pna_pre_input_metadata_t istd, \
             inout pna_pre_output_metadata_t ostd) { apply {} }"
                .into(),
            format!(
                "control Main(inout headers_t hdr, inout metadata_t meta, in pna_main_input_metadata_t istd, \
                 inout pna_main_output_metadata_t ostd) {}",
                self.control(false, &inputs, first_port)
            ),
            format!(
                "control Deparse(packet_out pkt, in headers_t hdr, in metadata_t meta, in pna_main_output_metadata_t ostd) {}",
                apply(&self.emissions())
            ),
            "PNA_NIC(Parse(), Pre(), Main(), Deparse()) main;".into(),
        ]
    }
}

/// The body of a control with no declarations.
fn apply(statements: &[String]) -> String {
    braces(&[format!("apply {}", braces(statements))])
}
