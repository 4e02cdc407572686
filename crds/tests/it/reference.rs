//! Renders the resource reference from the CRDs' schemas.

use serde_json::Value;

use crate::root_schema;

pub struct Field {
    pub path: String,
    pub description: String,
    type_name: String,
    required: bool,
}

pub fn page(definitions: &[Value]) -> String {
    let mut page =
        String::from("<!-- Generated from crds/; the opening text is in crds/tests/it/resources.md. -->\n");
    page += include_str!("resources.md");

    for definition in definitions {
        let names = &definition["spec"]["names"];
        let root = root_schema(definition);
        page += &format!("\n## {}\n\n{}", text(&names["kind"]), text(&root["description"]));
        page += &format!(" Short name: `{}`.\n", text(&names["shortNames"][0]));

        let by_users = definition["spec"]["scope"] == "Namespaced";
        page += &table(&root["properties"][if by_users { "spec" } else { "status" }]);
    }

    page += "\n## Status fields\n\nEvery namespaced resource has these; only a P4Pipeline has `nodes`, `revision` and those of pods.\n";
    page + &table(&root_schema(&definitions[0])["properties"]["status"])
}

fn table(schema: &Value) -> String {
    let mut table = String::from("\n| Field | Type | Meaning |\n| --- | --- | --- |\n");
    // A label selector's own fields are Kubernetes' and the same everywhere.
    let in_selector =
        |field: &Field| field.path.contains(".matchLabels") || field.path.contains(".matchExpressions");

    for field in fields(schema).iter().filter(|field| !in_selector(field)) {
        let required = if field.required { ", required" } else { "" };
        table += &format!("| `{}` | {}{required} | {} |\n", field.path, field.type_name, field.description);
    }
    table
}

/// Every field under `schema`, parents first, and required ones before their siblings.
pub fn fields(schema: &Value) -> Vec<Field> {
    let required =
        |name: &str| schema["required"].as_array().is_some_and(|names| names.contains(&name.into()));
    let mut properties: Vec<_> = schema["properties"].as_object().into_iter().flatten().collect();
    properties.sort_by_key(|(name, _)| (!required(name), *name));

    let mut all = Vec::new();
    for (name, schema) in properties {
        let (path, inner) = match schema.get("items") {
            Some(items) => (format!("{name}[]"), items),
            None => (name.clone(), schema),
        };

        let description = text(&schema["description"]).into();
        all.push(Field {
            path: path.clone(),
            description,
            type_name: type_name(inner),
            required: required(name),
        });
        all.extend(
            fields(inner).into_iter().map(|field| Field { path: format!("{path}.{}", field.path), ..field }),
        );
    }
    all
}

fn type_name(schema: &Value) -> String {
    if let Some(members) = schema["enum"].as_array() {
        members.iter().map(|member| format!("`{}`", text(member))).collect::<Vec<_>>().join(", ")
    } else if schema["properties"].get("matchLabels").is_some() {
        "label selector".into()
    } else if schema["additionalProperties"].is_object() {
        format!("map of {}s", type_name(&schema["additionalProperties"]))
    } else if schema["x-kubernetes-int-or-string"] == true {
        let takes_percentage = text(&schema["description"]).contains("percentage");
        String::from(if takes_percentage { "integer or percentage" } else { "integer" })
    } else {
        schema["type"].as_str().unwrap_or("value").into()
    }
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_default()
}
