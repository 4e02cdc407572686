//! Sends frames in bursts, through `feeder.c`.

use std::ops::Range;

use anyhow::{Context, Result, ensure};
use libbpf_rs::{MapCore, MapFlags, Object, ObjectBuilder, ProgramInput};
use nix::net::if_::if_nametoindex;
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;

/// As many frames as a driver takes from its ring at once.
const BURST: usize = 64;

pub struct Sender {
    feeder: Object,
    ifindex: u32,
    frames: usize,
}

impl Sender {
    pub fn open(feeder: &[u8], interface: &str, frames: &[Vec<u8>]) -> Result<Self> {
        let longest = frames.iter().map(Vec::len).max().unwrap_or(0);
        let mut open = ObjectBuilder::default().open_memory(feeder)?;
        for mut map in open.maps_mut() {
            if map.name() == "frames" {
                map.set_value_size(4 + longest as u32)?;
                map.set_max_entries(frames.len() as u32)?;
            } else {
                map.set_initial_value(&(longest as u32).to_ne_bytes())?;
            }
        }
        let feeder = open.load()?;

        let map = feeder.maps().find(|map| map.name() == "frames").context("the feeder has no map")?;
        for (at, frame) in (0u32..).zip(frames) {
            let value =
                [&(frame.len() as u32).to_ne_bytes(), &frame[..], &vec![0; longest - frame.len()]].concat();
            map.update(&at.to_ne_bytes(), &value, MapFlags::ANY)?;
        }
        Ok(Self { feeder, ifindex: if_nametoindex(interface)?, frames: frames.len() })
    }

    pub fn len(&self) -> usize {
        self.frames
    }

    /// Sends all the frames, `times` over.
    pub fn send(&self, times: usize) -> Result<()> {
        (0..times).try_for_each(|_| self.send_range(0..self.frames))
    }

    pub fn send_range(&self, mut frames: Range<usize>) -> Result<()> {
        let program = self.feeder.progs_mut().next().context("the feeder has no program")?;
        while !frames.is_empty() {
            let burst = frames.len().min(BURST) as u32;
            let request = [self.ifindex, frames.start as u32, burst, 0].map(u32::to_ne_bytes);
            let input = ProgramInput { data_in: Some(request.as_flattened()), ..Default::default() };

            let sent = program.test_run(input)?.return_value;
            ensure!(sent > 0, "cannot send frame {}", frames.start + 1);
            frames.start += sent as usize;
        }
        Ok(())
    }
}

/// Keeps the thread, and so the programs that its frames meet, on one CPU.
pub struct Pinned(CpuSet);

impl Pinned {
    pub fn to_one_cpu() -> Result<Self> {
        let before = sched_getaffinity(Pid::from_raw(0))?;

        let mut one = CpuSet::new();
        one.set(nix::sched::sched_getcpu()?)?;
        sched_setaffinity(Pid::from_raw(0), &one)?;
        Ok(Self(before))
    }
}

impl Drop for Pinned {
    fn drop(&mut self) {
        let _ = sched_setaffinity(Pid::from_raw(0), &self.0);
    }
}
