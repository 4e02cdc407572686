//! The P4Info of a program, and the ones that a controller may set for it.

use std::collections::BTreeMap;

use p4k_artifact::Interface;
use p4k_p4runtime::p4info::{self, Format};
use serde_json::{Value, json};

const ANNOTATED: &str = include_str!("annotated.p4");

fn compile(source: &str) -> p4k_frontend::Compiled {
    p4k_frontend::compile(&BTreeMap::from([("main.p4".to_owned(), source)]), "main.p4", &[]).unwrap()
}

fn annotated() -> Interface {
    compile(ANNOTATED).program.interface
}

fn as_json(interface: &Interface) -> Value {
    serde_json::from_slice(&p4info::write(interface, Format::Json).unwrap()).unwrap()
}

fn as_text(interface: &Interface) -> String {
    String::from_utf8(p4info::write(interface, Format::Text).unwrap()).unwrap()
}

fn names(objects: &Value) -> Vec<&str> {
    objects.as_array().unwrap().iter().map(|it| it["preamble"]["name"].as_str().unwrap()).collect()
}

#[test]
fn it_lists_what_the_text_uses_under_the_names_that_p4c_gives() {
    let info = as_json(&annotated());
    assert_eq!(names(&info["tables"]), ["In.routes"]);
    assert_eq!(names(&info["actions"]), ["NoAction", "In.route", "In.notify"]);
    assert_eq!(names(&info["actionProfiles"]), ["paths"]);
    assert_eq!(names(&info["counters"]), ["In.arrivals"]);
    assert_eq!(info["pkgInfo"], json!({ "name": "annotated", "version": "2", "arch": "v1model" }));
}

#[test]
fn annotations_give_ids_documentation_and_limits() {
    let info = as_json(&annotated());
    let table = &info["tables"][0];
    assert_eq!(table["preamble"]["id"], 0x0200_0012);
    assert_eq!(
        table["preamble"]["structuredAnnotations"][0]["kvPairList"]["kvPairs"],
        json!([
            { "key": "team", "value": { "stringValue": "edge" } },
            { "key": "rank", "value": { "int64Value": "2" } },
        ])
    );
    assert_eq!(
        table["matchFields"],
        json!([
            {
                "id": 2, "name": "meta.outer.tenant", "bitwidth": 32, "matchType": "TERNARY",
                "typeName": { "name": "tenant_t" },
            },
            { "id": 9, "name": "std.parser_error", "matchType": "EXACT" },
        ])
    );
    assert_eq!(
        info["actions"][1],
        json!({
            "preamble": { "id": 0x0100_0021, "name": "In.route", "alias": "route", "doc": { "brief": "Routes" } },
            "params": [
                { "id": 2, "name": "vrf", "annotations": ["@refers_to(vrfs , id)"], "typeName": { "name": "vrf_t" } },
                { "id": 1, "name": "port", "bitwidth": 9 },
            ],
        })
    );
    assert_eq!(info["actionProfiles"][0]["maxGroupSize"], 4);

    let header = &info["controllerPacketMetadata"][0];
    assert_eq!((&header["preamble"]["id"], &header["metadata"][0]["id"]), (&json!(0x0400_0003), &json!(4)));
    assert_eq!(header["metadata"][1]["annotations"], json!(["@padding"]));
}

#[test]
fn types_keep_their_names_and_their_nesting() {
    let types = &as_json(&annotated())["typeInfo"];
    assert_eq!(
        types["structs"]["notice_t"]["members"],
        json!([
            { "name": "frame", "typeSpec": { "header": { "name": "ethernet_t" } } },
            {
                "name": "why",
                "typeSpec": { "tuple": { "members": [{ "serializableEnum": { "name": "reason_t" } }, { "bool": {} }] } },
            },
        ])
    );
    assert_eq!(
        types["serializableEnums"]["reason_t"]["members"][1],
        json!({ "name": "MOVED", "value": "AAc=" })
    );
    assert_eq!(
        types["newTypes"]["vrf_t"]["translatedType"],
        json!({ "uri": "example.com/vrf", "sdnString": {} })
    );
    assert_eq!(types["error"]["members"][0], "NoError");
}

#[test]
fn the_p4info_of_an_earlier_release_is_still_given_and_still_accepted() {
    let earlier = Interface { declarations: None, ..annotated() };
    let info = as_json(&earlier);
    assert_eq!(names(&info["tables"]), ["Renamed.routes", "Renamed.forgotten"]);
    assert_eq!(info["tables"][0]["matchFields"][0]["bitwidth"], 12);

    p4info::verify(&earlier, &as_text(&earlier)).unwrap();
    p4info::verify(&annotated(), &as_text(&earlier)).unwrap();
}

#[test]
fn a_p4info_that_promises_more_than_the_program_has_is_refused() {
    let interface = annotated();
    let text = as_text(&interface);
    p4info::verify(&interface, &text).unwrap();

    for (from, to, why) in [
        ("size: 8\n", "size: 4096\n", "`Renamed.arrivals` has the size 8, not 4096"),
        ("size: 1024\n", "size: 1025\n", "`Renamed.routes` has the size 1024, not 1025"),
        ("with_selector: true", "", "`Renamed.paths` has another type"),
        ("id: 9\n", "id: 2\n", "is zero or taken"),
        ("TERNARY", "LPM", "has other match kinds"),
    ] {
        let error = p4info::verify(&interface, &text.replace(from, to)).unwrap_err().to_string();
        assert!(error.contains(why), "{error}");
    }
}

#[test]
fn an_id_that_cannot_be_used_gets_a_warning() {
    for (from, to) in [("@id(0x12)", "@id(0x01000012)"), ("@id(9)", "@id(0)"), ("@padding", "@id(4)")] {
        let warnings = format!("{:?}", compile(&ANNOTATED.replace(from, to)).warnings);
        assert!(warnings.contains("is ignored, because it is taken or is no valid id"), "{to}: {warnings}");
    }
    assert!(!format!("{:?}", compile(ANNOTATED).warnings).contains("`@id`"));
}
