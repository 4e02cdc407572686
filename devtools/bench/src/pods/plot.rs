//! Draws round-trip times: a panel for each load, and in it a line from p50 to p99 for each network.

use super::loads::{LOADS, Percentiles};
use crate::report::count;

const LEFT: f64 = 250.0;
const WIDTH: f64 = 440.0;
const LINE: f64 = 20.0;

pub fn svg(results: &[(&str, Percentiles)]) -> String {
    let longest = results.iter().flat_map(|(_, loads)| loads.as_flattened()).fold(1.0, |a, &b| b.max(a));
    let decades = longest.log10().ceil().max(1.0);
    let x = |microseconds: f64| LEFT + WIDTH * microseconds.max(1.0).log10() / decades;
    let panel = (results.len() as f64 + 1.5) * LINE;
    let bottom = LOADS.len() as f64 * panel;

    let mut shapes = Vec::new();
    for tick in (0..=decades as u32).map(|decade| 10usize.pow(decade)) {
        let x = x(tick as f64);
        let label = count(tick);
        shapes.push(format!(r##"<path d="M{x:.0} {LINE}V{bottom}" stroke="#ddd"/>"##));
        shapes.push(format!(
            r#"<text x="{x:.0}" y="{}" text-anchor="middle">{label} µs</text>"#,
            bottom + LINE
        ));
    }

    for (at, load) in LOADS.into_iter().enumerate() {
        let top = at as f64 * panel + LINE;
        shapes.push(format!(
            r#"<text x="8" y="{top}" font-weight="bold">{} requests/s</text>"#,
            count(load as usize)
        ));
        for (row, (name, loads)) in (1..).zip(results) {
            let y = top + f64::from(row) * LINE;
            let [p50, p99] = loads[at].map(x);
            shapes.push(format!(r#"<text x="16" y="{y}">{name}</text>"#));
            shapes.push(format!(
                r##"<g stroke="#1f5fa8" transform="translate(0 {})"><path d="M{p50:.0} 0H{p99:.0}"/><circle cx="{p50:.0}" r="4" fill="#1f5fa8"/><circle cx="{p99:.0}" r="4" fill="white"/></g>"##,
                y - 4.0
            ));
        }
    }

    shapes.push(format!(r#"<text x="8" y="{}">● p50, ○ p99</text>"#, bottom + LINE));
    format!(
        "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"{}\" height=\"{}\" font-family=\"sans-serif\" font-size=\"12\">\n\
         <rect width=\"100%\" height=\"100%\" fill=\"white\"/>\n{}\n</svg>\n",
        LEFT + WIDTH + 50.0,
        bottom + 2.0 * LINE,
        shapes.join("\n")
    )
}
