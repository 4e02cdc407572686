//! The STF tests of the examples.

use std::fs;

use crate::runner::{in_crate, passes_everywhere};

macro_rules! examples {
    ($($name:ident)*) => {
        const TESTED: &[&str] = &[$(stringify!($name)),*];
        $(
            #[test]
            fn $name() {
                passes_everywhere(&in_crate("../examples").join(stringify!($name).replace('_', "-")).join("main.p4"));
            }
        )*
    };
}

examples!(arp_proxy firewall learning_switch load_balancer monitor nat pna_firewall rate_limiter router v1model_router vxlan);

#[test]
fn no_example_is_left_out() {
    let mut found: Vec<String> = (fs::read_dir(in_crate("../examples")).unwrap())
        .map(|entry| entry.unwrap())
        .filter(|entry| entry.path().join("main.stf").exists())
        .map(|entry| entry.file_name().into_string().unwrap().replace('-', "_"))
        .collect();
    found.sort();
    assert_eq!(found, TESTED);
}
