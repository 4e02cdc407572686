//! `p4k graph`.

mod condition;
mod drawing;
mod flow;

use p4k_inspect::PipelineStatus;

use self::drawing::{Drawing, GraphFormat, NodeShape};
use super::agents::{Agents, Target, bare_name};
use super::output;
use super::program;
use crate::exit::{Failure, Outcome};
use crate::source::Preprocessor;

#[derive(clap::Args)]
pub struct Args {
    #[arg(value_name = "PIPELINE|FILE.p4")]
    program: Option<String>,
    /// What to draw [default: program, or wiring if none is named]
    #[arg(long, value_enum)]
    view: Option<View>,
    /// Draw the wiring of every namespace
    #[arg(short = 'A', long)]
    all_namespaces: bool,
    /// The drawing's language
    #[arg(short = 'o', long = "output", alias = "format", value_name = "FORMAT", value_enum, default_value_t = GraphFormat::Dot)]
    format: GraphFormat,
    #[command(flatten)]
    preprocessor: Preprocessor,
}

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum View {
    /// The parsers and the control flow together
    Program,
    Parser,
    Control,
    /// Pipelines, their ports, and the links between them
    Wiring,
}

pub async fn run(args: Args, target: Target) -> Outcome {
    let drawing = match (&args.program, args.view) {
        (_, Some(View::Wiring)) | (None, None) => {
            let agents = Agents::find(&target).await?;
            let mut all = agents.list(args.all_namespaces).await?;
            if let Some(name) = &args.program {
                all.retain(|it| it.name == bare_name(name));
                if all.is_empty() {
                    return Err(agents.unknown(name).await);
                }
            }
            wiring(&all)
        }
        (Some(name), view) => {
            let (_, program) = program::load(name, args.preprocessor, &target).await?;
            flow::draw(&program, view.unwrap_or(View::Program))
        }
        (None, Some(_)) => {
            return Err(Failure::environment(anyhow::anyhow!("this view needs a pipeline or a P4 file")));
        }
    };

    output::write(&drawing.render(args.format)).map(drop)
}

/// What is the same on several nodes is drawn once.
fn wiring(all: &[PipelineStatus]) -> Drawing {
    let mut drawing = Drawing::default();
    let pipeline = |drawing: &mut Drawing, namespace: &str, name: &str| {
        drawing.shared(NodeShape::Box, "", format!("{namespace}/{name}"))
    };

    for it in all {
        let near = pipeline(&mut drawing, &it.namespace, &it.name);
        for port in it.ports.iter().filter(|port| port.link.is_some() || port.interface.is_some()) {
            let down = if port.mode.is_up() { "" } else { " (down)" };
            if let Some(link) = &port.link {
                let far = pipeline(&mut drawing, &link.namespace, &link.pipeline);
                drawing.connect(near, far, format!("{} to {}{down}", port.name, link.port));
            } else {
                let scope =
                    port.pod.as_ref().map_or("", |pod| pod.namespace.as_ref().unwrap_or(&it.namespace));
                let far = drawing.shared(NodeShape::Round, scope, port.far_end());
                drawing.connect(far, near, format!("{}, priority {}{down}", port.name, it.priority));
            }
        }
    }

    drawing
}
