//! NIKSS, through `nikss-ctl`.

use std::process::Command;

use anyhow::Result;

use super::command::output;

/// A pipeline that NIKSS has loaded. It lasts as long as the sandbox.
pub struct Loaded {
    pub id: usize,
}

impl Loaded {
    pub fn add_port(&self, interface: &str) -> Result<()> {
        nikss(&format!("add-port pipe {} dev {interface}", self.id)).map(drop)
    }
}

pub fn nikss(arguments: &str) -> Result<String> {
    output(Command::new("nikss-ctl").args(arguments.split_whitespace()))
}
