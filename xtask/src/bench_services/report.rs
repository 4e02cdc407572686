//! Statistics and Markdown.

use std::fs;

use anyhow::Result;

use super::services::COUNT;

/// One sample for each round, on each network.
pub struct Comparison {
    pub bridge: Vec<f64>,
    pub p4k: Vec<f64>,
}

impl Comparison {
    fn print_row(&self, name: &str, decimals: usize) {
        let ratios: Vec<_> = self.p4k.iter().zip(&self.bridge).map(|(p4k, bridge)| p4k / bridge).collect();
        let [bridge, p4k] = [&self.bridge, &self.p4k].map(|samples| summary(samples, decimals));
        println!("| {name} | {bridge} | {p4k} | {} |", summary(&ratios, 2));
    }
}

pub fn machine() -> Result<String> {
    let cpus = fs::read_to_string("/proc/cpuinfo")?;
    let model = cpus.lines().find_map(|line| line.strip_prefix("model name")?.split_once(": "));
    Ok(format!(
        "{} CPUs ({}), Linux {}.",
        std::thread::available_parallelism()?,
        model.map_or(std::env::consts::ARCH, |(_, name)| name),
        fs::read_to_string("/proc/sys/kernel/osrelease")?.trim(),
    ))
}

pub fn print_throughput(paths: &[(&str, Comparison)]) {
    print_heading("One TCP connection, in Gbit/s");
    paths.iter().for_each(|(name, comparison)| comparison.print_row(name, 1));
}

/// Each pair has the rates through the Service, and then those straight to its pod.
pub fn print_connections(with_one: &[Comparison; 2], with_all: &[Comparison; 2], place: usize, rules: usize) {
    print_heading("New connections a second, on one node");
    with_one[0].print_row("Through the only Service", 0);
    with_all[0].print_row(&format!("Through one of {COUNT} Services"), 0);
    with_one[1].print_row("Pod to pod, beside one Service", 0);
    with_all[1].print_row(&format!("Pod to pod, beside {COUNT} Services"), 0);

    let [through, direct] =
        [0, 1].map(|row| quantile(&with_all[row].p4k, 0.5) / quantile(&with_one[row].p4k, 0.5));
    println!("\nThe measured Service was number {place} of {rules} in kube-proxy's list.");
    println!(
        "With {COUNT} Services, p4k has {through:.2} of its rate with one; from pod to pod, {direct:.2}."
    );
}

pub fn print_changes(milliseconds: &[f64]) {
    let [p50, p99, most] = [0.5, 0.99, 1.0].map(|fraction| quantile(milliseconds, fraction));
    println!("\n### From the write of one endpoint to a packet, on p4k with {COUNT} Services\n");
    println!("| Changes | p50 | p99 | Most |\n| --- | --- | --- | --- |");
    println!("| {} | {p50:.1} ms | {p99:.1} ms | {most:.1} ms |", milliseconds.len());
}

fn print_heading(title: &str) {
    println!("\n### {title}\n\n| Path | Bridge and kube-proxy | p4k | Ratio |\n| --- | --- | --- | --- |");
}

/// The median, and the quartiles in brackets.
fn summary(samples: &[f64], decimals: usize) -> String {
    let [median, low, high] = [0.5, 0.25, 0.75].map(|fraction| quantile(samples, fraction));
    format!("{median:.decimals$} ({low:.decimals$} to {high:.decimals$})")
}

/// By nearest rank. Not a number if there is no sample.
fn quantile(samples: &[f64], fraction: f64) -> f64 {
    let mut sorted = samples.to_vec();
    sorted.sort_by(f64::total_cmp);
    let rank = (fraction * sorted.len() as f64).ceil() as usize;
    sorted.get(rank.saturating_sub(1)).copied().unwrap_or(f64::NAN)
}
