//! Shell completion, for `p4k` itself and for `kubectl p4`.

use std::io::Write;

use crate::exit::{Failure, Outcome};

/// kubectl completes a plugin's arguments by running a program of this name.
pub const KUBECTL_HELPER: &str = "kubectl_complete-p4";

#[derive(clap::Args)]
pub struct Args {
    #[arg(value_enum)]
    shell: clap_complete::Shell,
}

pub fn run(args: Args, mut command: clap::Command) -> Outcome {
    let mut script = Vec::new();
    clap_complete::generate(args.shell, &mut command, "p4k", &mut script);
    std::io::stdout().write_all(&script).map_err(Failure::environment)
}

/// Prints the completions of the last of `words`, and then `:0`, kubectl's directive for the shell's default
/// file completion.
pub fn for_kubectl(command: &clap::Command, words: &[String]) -> Outcome {
    let (last, earlier) = words.split_last().map_or(("", words), |(last, earlier)| (last, earlier));
    let verb = earlier.iter().find_map(|word| command.find_subcommand(word));

    let mut choices: Vec<_> = match verb {
        None if !last.starts_with('-') => {
            command.get_subcommands().map(|it| it.get_name().to_owned()).collect()
        }
        _ => verb
            .unwrap_or(command)
            .get_arguments()
            .filter_map(|it| Some(format!("--{}", it.get_long()?)))
            .collect(),
    };

    choices.retain(|choice| choice.starts_with(last) && (verb.is_none() || !last.is_empty()));
    choices.push(":0\n".into());
    std::io::stdout().write_all(choices.join("\n").as_bytes()).map_err(Failure::environment)
}
