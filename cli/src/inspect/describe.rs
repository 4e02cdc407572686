//! `p4k describe`.

use p4k_artifact::interface::{Action, ActionScope, Cells, Field, Table, TableRole};
use p4k_artifact::{Interface, Value, names};
use serde::Serialize;

use super::agents::Target;
use super::entries::CallText;
use super::output::{Output, Pairs, bold, columns};
use super::program;
use crate::exit::{Failure, Outcome};
use crate::source::Preprocessor;

#[derive(clap::Args)]
pub struct Args {
    #[arg(value_name = "PIPELINE|FILE.p4")]
    program: String,
    /// Show only this table
    table: Option<String>,
    #[command(flatten)]
    preprocessor: Preprocessor,
    #[command(flatten)]
    output: Output,
}

#[derive(Serialize)]
struct Description {
    architecture: String,
    tables: Vec<TableText>,
    externs: Vec<Extern>,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct TableText {
    name: String,
    kind: &'static str,
    size: u32,
    keys: Vec<KeyText>,
    actions: Vec<ActionText>,
    default_action: Option<String>,
    /// A resource to paste, unless the entries are constant.
    skeleton: Option<String>,
}

#[derive(Serialize)]
struct KeyText {
    name: String,
    r#type: String,
    r#match: String,
}

#[derive(Serialize)]
struct ActionText {
    name: String,
    /// With their types.
    params: Pairs,
}

#[derive(Serialize)]
struct Extern {
    name: String,
    kind: &'static str,
    details: String,
}

pub async fn run(args: Args, target: Target) -> Outcome {
    let (pipeline, program) = program::load(&args.program, args.preprocessor, &target).await?;
    let interface = &program.interface;

    let mut tables = &interface.tables[..];
    if let Some(name) = &args.table {
        let at =
            names::find("table", name, tables.iter().map(|it| it.name.as_str())).map_err(Failure::input)?;
        tables = &tables[at..=at];
    }

    let description = Description {
        architecture: format!("{:?}", interface.architecture).to_lowercase(),
        tables: tables.iter().map(|table| TableText::of(&pipeline, interface, table)).collect(),
        externs: if args.table.is_some() { Vec::new() } else { externs(interface) },
    };

    args.output.print(&description, || {
        let mut sections = vec![format!("architecture {}\n", description.architecture)];
        sections.extend(description.tables.iter().map(TableText::text));
        if !description.externs.is_empty() {
            let rows =
                description.externs.iter().map(|it| [it.name.clone(), it.kind.into(), it.details.clone()]);
            sections.push(columns(["EXTERN", "KIND", "DETAILS"], rows));
        }
        sections.join("\n")
    })
}

impl TableText {
    fn of(pipeline: &str, interface: &Interface, table: &Table) -> Self {
        let keys = table.keys.iter().map(|key| KeyText {
            name: key.field.name.clone(),
            r#type: key.field.type_text(),
            r#match: format!("{:?}", key.kind).to_lowercase(),
        });
        let constant = if table.default_is_const { "const " } else { "" };

        Self {
            name: table.name.clone(),
            kind: match table.role {
                TableRole::Table => "table",
                TableRole::ValueSet => "value set",
                TableRole::Learning => "learning table",
                TableRole::Map => "map",
            },
            size: table.size,
            keys: keys.collect(),
            actions: table
                .actions
                .iter()
                .map(|it| ActionText { name: it.name.clone(), params: types(&it.params) })
                .collect(),
            default_action: table
                .default_action
                .as_ref()
                .map(|call| format!("{constant}{}", CallText::of(table, call))),
            skeleton: skeleton(pipeline, interface, table),
        }
    }

    fn text(&self) -> String {
        let mut lines =
            vec![format!("{} (size {})", bold(format_args!("{} {}", self.kind, self.name)), self.size)];
        for key in &self.keys {
            lines.push(format!("  key      {}: {} {}", key.name, key.r#type, key.r#match));
        }
        for action in &self.actions {
            lines.push(format!("  action   {}({})", action.name, declarations(&action.params)));
        }
        lines.extend(self.default_action.iter().map(|call| format!("  default  {call}")));
        lines.extend(self.skeleton.iter().map(|text| format!("\n---\n{}", text.trim_end())));

        lines.join("\n") + "\n"
    }
}

/// A valid resource with one entry, whose values are placeholders.
fn skeleton(pipeline: &str, interface: &Interface, table: &Table) -> Option<String> {
    let short = names::shortest(&table.name, interface.tables.iter().map(|it| it.name.as_str()));
    let words = format!("{pipeline} {short}").to_lowercase();
    let name =
        Vec::from_iter(words.split(|c: char| !c.is_ascii_alphanumeric()).filter(|word| !word.is_empty()))
            .join("-");

    let is_set = table.role == TableRole::ValueSet;
    let (kind, field) = if is_set { ("ValueSet", "valueSet") } else { ("TableEntry", "table") };
    let mut text = format!(
        "apiVersion: p4k.dev/v1alpha1\nkind: {kind}\nmetadata:\n  name: {name}\nspec:\n  pipeline: {}\n  {field}: {}\n",
        quote(pipeline),
        quote(short)
    );

    if table.keys.is_empty() || table.entries_are_const {
        let action = example_action(table, ActionScope::TableOnly).filter(|_| !table.default_is_const)?;
        return Some(text + "  default:\n" + &call(table, action, "    "));
    }

    text += if is_set { "  members:\n    - match:\n" } else { "  entries:\n    - match:\n" };
    for key in &table.keys {
        let field = &key.field;
        let kind = format!("{:?}", key.kind).to_lowercase();
        let value = key.print(&key.exactly(placeholder(field)));
        text += &format!("        {}: \"{value}\"  # {} {kind}\n", quote(&field.name), field.type_text());
    }

    if !is_set {
        text += if table.uses_priorities() { "      priority: 10\n" } else { "" };
        text += &match table.profile {
            Some(_) => "      member: 1  # of an ActionProfile\n".into(),
            None => call(table, example_action(table, ActionScope::DefaultOnly)?, "      "),
        };
    }
    Some(text)
}

/// Picks the action with the most parameters, since it makes the fullest example.
fn example_action(table: &Table, excluded: ActionScope) -> Option<&Action> {
    table
        .actions
        .iter()
        .rev()
        .filter(|action| action.scope != excluded)
        .max_by_key(|action| action.params.len())
}

fn call(table: &Table, action: &Action, indent: &str) -> String {
    let name = names::shortest(&action.name, table.actions.iter().map(|it| it.name.as_str()));
    let param = |it: &Field| {
        format!("{indent}  {}: \"{}\"  # {}\n", quote(&it.name), it.print(&placeholder(it)), it.type_text())
    };

    let heading = if action.params.is_empty() { String::new() } else { format!("{indent}params:\n") };
    format!(
        "{indent}action: {}\n{heading}{}",
        quote(name),
        String::from_iter(action.params.iter().map(param))
    )
}

fn placeholder(field: &Field) -> Value {
    match &field.kind {
        p4k_artifact::interface::FieldKind::Enum(members) => {
            members.first().map(|(_, value)| value.clone()).unwrap_or_default()
        }
        _ => Value::default(),
    }
}

/// Quotes a name that YAML would not take for plain text.
fn quote(name: &str) -> String {
    let is_word = name.starts_with(|c: char| c.is_ascii_alphabetic())
        && name.chars().all(|c| c.is_ascii_alphanumeric() || "._-".contains(c));
    let is_keyword =
        ["y", "n", "yes", "no", "on", "off", "true", "false", "null"].contains(&&*name.to_lowercase());
    if is_word && !is_keyword { name.into() } else { serde_json::json!(name).to_string() }
}

fn types(fields: &[Field]) -> Pairs {
    Pairs(fields.iter().map(|field| (field.name.clone(), field.type_text())).collect())
}

fn declarations(fields: &Pairs) -> String {
    Vec::from_iter(
        fields.0.iter().map(|(name, type_text)| format!("{type_text} {name}").trim_end().to_owned()),
    )
    .join(", ")
}

fn externs(interface: &Interface) -> Vec<Extern> {
    let item = |name: &String, kind, details| Extern { name: name.clone(), kind, details };
    let cells = |cells: &Cells| match cells {
        Cells::Indexed { size, .. } => format!("{size} cells"),
        Cells::Direct(table) => format!("direct, on {}", interface.tables[table.index()].name),
    };

    let mut all = Vec::new();
    for profile in &interface.profiles {
        let kind = if profile.has_selector { "selector" } else { "profile" };
        all.push(item(&profile.name, kind, format!("{} members", profile.size)));
    }
    for counter in &interface.counters {
        all.push(item(&counter.name, "counter", format!("{}; {:?}", cells(&counter.cells), counter.unit)));
    }
    for meter in &interface.meters {
        all.push(item(&meter.name, "meter", format!("{}; {:?}", cells(&meter.cells), meter.unit)));
    }
    for register in &interface.registers {
        let details = format!("{} cells; {}", register.size, declarations(&types(&register.fields)));
        all.push(item(&register.name, "register", details));
    }
    for digest in &interface.digests {
        all.push(match &digest.log_format {
            Some(format) => item(&digest.name, "log", format.clone()),
            None => item(&digest.name, "digest", declarations(&types(&digest.fields))),
        });
    }
    for header in &interface.controller_headers {
        all.push(item(&header.name, "controller header", declarations(&types(&header.fields))));
    }
    all
}
