//! Turns the types' schemas into CustomResourceDefinitions that Kubernetes 1.20 and later accept.

use kube::CustomResourceExt;
use serde_json::{Value, json};

use crate::{Kind, P4NodeState};

/// Every CustomResourceDefinition, as JSON.
pub fn definitions() -> Vec<Value> {
    let mut all: Vec<Value> = Kind::ALL.iter().map(|kind| user_definition(*kind)).collect();

    let agent = column("Agent", ".status.agentVersion");
    let unsupported = column("Unsupported", ".status.unsupported");
    all.push(finish(json!(P4NodeState::crd()), vec![agent, unsupported]));
    all
}

/// The definition of a kind that users write.
fn user_definition(kind: Kind) -> Value {
    let mut definition = finish(kind.definition(), columns(kind));
    let root = &mut definition["spec"]["versions"][0]["schema"]["openAPIV3Schema"];
    keep_unknown_fields(&mut root["properties"]["spec"]);

    // Without this default, kstatus takes an object that the operator has not seen yet for healthy.
    let status = &mut root["properties"]["status"];
    status["default"] = json!({ "observedGeneration": -1 });
    status["properties"]["observedGeneration"]["default"] = json!(-1);

    definition
}

/// Adds the printer columns to a derived definition, and tidies its schema.
fn finish(mut definition: Value, mut columns: Vec<Value>) -> Value {
    columns.push(json!({ "name": "Age", "type": "date", "jsonPath": ".metadata.creationTimestamp" }));
    let version = &mut definition["spec"]["versions"][0];
    version["additionalPrinterColumns"] = columns.into();

    let root = &mut version["schema"]["openAPIV3Schema"];
    root["description"] = root["properties"]["spec"]["description"].clone();
    simplify(root);

    definition
}

/// What `kubectl get` shows.
fn columns(kind: Kind) -> Vec<Value> {
    let pipeline = column("Pipeline", ".spec.pipeline");
    let mut columns = match kind {
        Kind::P4Pipeline => vec![column("Nodes", ".status.nodes"), column("Revision", ".status.revision")],
        Kind::TableEntry => vec![pipeline, column("Table", ".spec.table")],
        Kind::CloneSession | Kind::MulticastGroup => vec![pipeline, column("Id", ".spec.id")],
        Kind::ActionProfile => vec![pipeline, column("Profile", ".spec.profile")],
        Kind::ValueSet => vec![pipeline, column("Set", ".spec.valueSet")],
        Kind::Meter => vec![pipeline, column("Meter", ".spec.meter")],
        Kind::Register => vec![pipeline, column("Register", ".spec.register")],
    };

    let ready = |name, field| column(name, &format!(r#".status.conditions[?(@.type=="Ready")].{field}"#));
    let mut message = ready("Message", "message");
    // A column of priority 1 shows only with `-o wide`.
    message["priority"] = json!(1);
    columns.extend([ready("Ready", "status"), ready("Reason", "reason"), message]);

    if kind == Kind::P4Pipeline {
        columns.push(column("Pods", ".status.pods"));
    }
    columns
}

fn column(name: &str, path: &str) -> Value {
    json!({ "name": name, "type": "string", "jsonPath": path })
}

/// Drops `nullable`, which hides a field's members from `kubectl explain`, and defaults, which would make the
/// stored spec differ from the one in git.
fn simplify(schema: &mut Value) {
    let Some(keywords) = schema.as_object_mut() else { return };

    keywords.retain(|keyword, _| !matches!(keyword.as_str(), "nullable" | "default" | "title"));
    if let Some(Value::Array(members)) = keywords.get_mut("enum") {
        members.retain(|member| !member.is_null());
    }
    if let Some(Value::String(text)) = keywords.get_mut("description") {
        *text = text.replace('\n', " ");
    }

    children(schema).for_each(simplify);
}

/// The API server prunes a field that the schema lacks, and a null; a misspelt `match` would then match
/// everything. With these keywords both reach the operator, which reports them.
///
/// `additionalProperties: true` would do too, but a ValidatingAdmissionPolicy on such a resource crashes the
/// controller manager (kubernetes/kubernetes#135145).
fn keep_unknown_fields(schema: &mut Value) {
    children(schema).for_each(keep_unknown_fields);

    if schema.get("properties").is_some() {
        schema["x-kubernetes-preserve-unknown-fields"] = json!(true);
    } else if let Some(values) = schema.get_mut("additionalProperties") {
        values["nullable"] = json!(true);
    }
}

/// The schemas of a schema's fields, items or map values.
fn children(schema: &mut Value) -> impl Iterator<Item = &mut Value> {
    schema.as_object_mut().into_iter().flatten().flat_map(|(keyword, value)| match keyword.as_str() {
        "properties" => value.as_object_mut().into_iter().flat_map(|fields| fields.values_mut()).collect(),
        "items" | "additionalProperties" => vec![value],
        _ => Vec::new(),
    })
}
