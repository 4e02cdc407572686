//! How the compiler's time grows when a program gets ten times as much of one thing.

use std::fs;
use std::time::Instant;

use anyhow::Result;
use p4k_compiler::Options;

use crate::programs::{self, Source};
use crate::report::{Samples, count, print_table};

const ROUNDS: u32 = 3;

struct ProgramFamily {
    name: &'static str,
    /// As many as a large real program has.
    usual: usize,
    /// What the one with this number adds to the parser's states, the control's declarations and its body.
    part: fn(usize) -> [String; 3],
}

const FAMILIES: [ProgramFamily; 5] = [
    ProgramFamily {
        name: "Conditional statements",
        usual: 50,
        part: |n| ["".into(), "".into(), format!("if (hdr.h.a == {n}) {{ hdr.h.b = hdr.h.b * 3 + {n}; }}")],
    },
    ProgramFamily {
        name: "Tables",
        usual: 10,
        part: |n| {
            let table = format!("table t{n} {{ key = {{ hdr.h.a: exact; }} actions = {{ set; }} }}");
            ["".into(), table, format!("t{n}.apply();")]
        },
    },
    ProgramFamily {
        name: "Parser states",
        usual: 20,
        part: |n| {
            let select = format!("select(hdr.h.a) {{ {n}: s{}; default: accept; }}", n + 1);
            [format!("state s{n} {{ pkt.extract(hdr.h); transition {select} }}"), "".into(), "".into()]
        },
    },
    ProgramFamily {
        name: "Constants, each through a macro",
        usual: 2000,
        part: |n| ["".into(), format!("#define M{n} {n}\nconst bit<32> c{n} = M{n};"), "".into()],
    },
    ProgramFamily {
        name: "Actions that nothing calls",
        usual: 500,
        part: |n| ["".into(), format!("action a{n}(bit<32> x) {{ hdr.h.a = x + {n}; }}"), "".into()],
    },
];

pub fn run() -> Result<()> {
    eprintln!("measuring the compiler's growth");
    let mut rows = Vec::new();
    for family in &FAMILIES {
        let usual = measure(family, family.usual)?;
        let tenfold = measure(family, 10 * family.usual)?;

        let times = usual
            .iter()
            .zip(tenfold)
            .map(|(usual, tenfold)| format!("{usual:.0} → {tenfold:.0} ({:.1}×)", tenfold / usual));
        let amount = format!("{} → {}", count(family.usual), count(10 * family.usual));
        rows.push([family.name.to_owned(), amount].into_iter().chain(times).collect());
    }

    let header = ["Of", "How many", "Front end", "Back end", "All, with clang"];
    print_table("Compiling ten times as much, in ms", &header, rows);
    Ok(())
}

fn measure(family: &ProgramFamily, amount: usize) -> Result<[f64; 3]> {
    let file = tempfile::NamedTempFile::new()?;
    fs::write(&file, text(family, amount))?;

    let [mut front, mut back, mut all] = <[Samples; 3]>::default();
    let milliseconds = |since: Instant| since.elapsed().as_secs_f64() * 1e3;
    for _ in 0..ROUNDS {
        let started = Instant::now();
        let program = Source::file(file.path().into()).analyse()?;
        front.push(milliseconds(started));
        programs::build(&program)?;
        all.push(milliseconds(started));

        let started = Instant::now();
        p4k_compiler::check(&program, &Options { xdp: true })?;
        back.push(milliseconds(started));
    }
    Ok([front, back, all].map(|times| times.median()))
}

fn text(family: &ProgramFamily, amount: usize) -> String {
    let parts: Vec<_> = (0..amount).map(family.part).collect();
    let [states, declarations, body] =
        [0, 1, 2].map(|place| parts.iter().map(|part| format!("{}\n", part[place])).collect::<String>());
    let last = if states.trim().is_empty() { 0 } else { amount };

    format!(
        "#include <p4k/ingress_only.p4>
        header h_t {{ bit<32> a; bit<32> b; }}
        struct headers_t {{ h_t h; }}
        parser Parse(packet_in pkt, out headers_t hdr, inout empty_t meta,
                     in psa_ingress_parser_input_metadata_t istd, in empty_t resubmit, in empty_t recirculate) {{
            state start {{ pkt.extract(hdr.h); transition s0; }}
            {states}
            state s{last} {{ transition accept; }}
        }}
        control Main(inout headers_t hdr, inout empty_t meta,
                     in psa_ingress_input_metadata_t istd, inout psa_ingress_output_metadata_t ostd) {{
            action set(bit<32> value) {{ hdr.h.a = value; }}
            {declarations}
            apply {{ {body} send_to_port(ostd, (PortId_t) hdr.h.b); }}
        }}
        P4K_INGRESS_ONLY(headers_t, empty_t, Parse(), Main());"
    )
}
