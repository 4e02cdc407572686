//! One seed's program and test, and whether the engines agree on them.

use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, bail};
use p4k_compiler::Options;
use p4k_compiler::frontend::{self, Colour};
use p4k_datapath::Xdp2Tc;
use p4k_stf::Hook;

use crate::program::{self, Architecture, Shape};
use crate::rng::Rng;
use crate::traffic;

pub struct Case {
    pub p4: String,
    /// Empty until the program has compiled.
    pub stf: String,
    rng: Rng,
}

impl Case {
    pub fn new(seed: u64, architecture: Architecture, shape: Shape) -> Self {
        let mut rng = Rng::new(seed);
        Self { p4: program::generate(&mut rng, architecture, shape), stf: String::new(), rng }
    }

    /// Without `in_kernel`, this stops once the model has run.
    pub fn check(&mut self, in_kernel: bool) -> Result<()> {
        let files = BTreeMap::from([("case.p4".to_owned(), self.p4.as_bytes())]);
        let compiled = frontend::compile(&files, "case.p4", &[]);
        let program =
            compiled.map_err(|errors| anyhow!(errors.render(Colour::Plain))).context("front end")?.program;

        self.stf = traffic::generate(&mut self.rng, &program)?;
        let script = traffic::parse(&self.stf, &program)?;
        let expected = p4k_stf::run_on_model(&script, &program)?;
        if let Some(problem) = script.judge(&expected).first() {
            bail!("the model disagrees with itself at line {problem}");
        }

        if !in_kernel {
            return Ok(());
        }

        let artifact = Arc::new(p4k_compiler::build(&program, &Options { xdp: true }).context("back end")?);
        let xdp2tc = self.rng.pick(&[Xdp2Tc::Auto, Xdp2Tc::CpuMap, Xdp2Tc::Head]);
        for hook in [Hook::Tc, Hook::Xdp(xdp2tc)] {
            let run = if self.rng.one_in(8) { p4k_stf::run_in_kernel } else { p4k_stf::run_on_clsact };
            let actual = run(&script, &artifact, hook).with_context(|| format!("{hook:?}"))?;
            match script.judge(&actual).first() {
                Some(problem) => bail!("{hook:?}: line {problem}"),
                None if actual != expected => {
                    bail!("{hook:?}: there is a digest that the model does not make")
                }
                None => {}
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn check(architecture: Architecture, seeds: std::ops::Range<u64>, in_kernel: bool) {
        for seed in seeds {
            if let Err(error) = Case::new(seed, architecture, Shape::Plain).check(in_kernel) {
                panic!("{architecture:?}, seed {seed}: {error:#}");
            }
        }
    }

    #[test]
    fn the_engines_agree_on_psa_programs() {
        check(Architecture::Psa, 0..4, true);
    }

    #[test]
    fn the_engines_agree_on_v1model_programs() {
        check(Architecture::V1model, 4..6, true);
    }

    #[test]
    fn the_engines_agree_on_pna_programs() {
        check(Architecture::Pna, 6..8, true);
    }

    #[test]
    fn programs_of_every_shape_compile_and_run_on_the_model() {
        for shape in [Shape::Tags, Shape::WideTables, Shape::OptionLoop, Shape::DeepStack] {
            if let Err(error) = Case::new(0, Architecture::V1model, shape).check(false) {
                panic!("{shape:?}: {error:#}");
            }
        }
    }

    #[test]
    fn generated_programs_compile_and_run_on_the_model() {
        for architecture in [Architecture::Psa, Architecture::V1model, Architecture::Pna] {
            check(architecture, 100..110, false);
        }
    }
}
