//! Annotations as a P4Info carries them.

use p4k_artifact::declarations::{Annotation, Literal};

use crate::info::expression::Value;
use crate::info::structured_annotation::Body;
use crate::info::{self, Documentation, StructuredAnnotation};

/// These say what a P4Info has other fields for.
const INTERPRETED: [&str; 4] = ["name", "id", "brief", "description"];

/// The unstructured ones as text, except for those that the caller has `interpreted`.
pub fn unstructured(annotations: &[Annotation], interpreted: &[&str]) -> Vec<String> {
    let is_shown = |it: &&Annotation| {
        !it.is_structured && !INTERPRETED.contains(&&*it.name) && !interpreted.contains(&&*it.name)
    };
    let text = |Annotation { name, body, .. }: &Annotation| {
        if body.is_empty() { format!("@{name}") } else { format!("@{name}({body})") }
    };
    annotations.iter().filter(is_shown).map(text).collect()
}

pub fn structured(annotations: &[Annotation]) -> Vec<StructuredAnnotation> {
    let convert = |it: &Annotation| StructuredAnnotation { name: it.name.clone(), body: body(it) };
    annotations.iter().filter(|it| it.is_structured).map(convert).collect()
}

pub fn documentation(annotations: &[Annotation]) -> Option<Documentation> {
    let text = |name| Some(Annotation::find(annotations, name)?.text(0)?.to_owned());
    match (text("brief"), text("description")) {
        (None, None) => None,
        (brief, description) => Some(Documentation {
            brief: brief.unwrap_or_default(),
            description: description.unwrap_or_default(),
        }),
    }
}

/// The one number that an annotation holds, or zero.
pub fn number(annotations: &[Annotation], name: &str) -> i32 {
    let number = Annotation::find(annotations, name).and_then(|it| it.integer(0));
    number.and_then(|number| number.try_into().ok()).unwrap_or(0)
}

/// What the annotations of `main` say of the package.
pub fn package(annotations: &[Annotation], arch: &str) -> info::PkgInfo {
    let value = |name: &str, key: &str| {
        let pairs = annotations.iter().filter(|it| it.name == name).flat_map(|it| &it.arguments);
        pairs.filter(|(other, _)| other.as_deref() == Some(key)).map(|(_, value)| value).next()
    };
    let text =
        |key| if let Some(Literal::Text(text)) = value("pkginfo", key) { Some(text.clone()) } else { None };
    let property = |key| match value("platform_property", key) {
        Some(&Literal::Integer(number)) => number.try_into().unwrap_or(i32::MAX),
        _ => 0,
    };

    let platform_properties =
        Annotation::find(annotations, "platform_property").map(|_| info::PlatformProperties {
            multicast_group_table_size: property("multicast_group_table_size"),
            multicast_group_table_total_replicas: property("multicast_group_table_total_replicas"),
            multicast_group_table_max_replicas_per_entry: property(
                "multicast_group_table_max_replicas_per_entry",
            ),
        });

    info::PkgInfo {
        name: text("name").unwrap_or_default(),
        version: text("version").unwrap_or_default(),
        organization: text("organization").unwrap_or_default(),
        contact: text("contact").unwrap_or_default(),
        url: text("url").unwrap_or_default(),
        arch: text("arch").unwrap_or_else(|| arch.into()),
        doc: documentation(annotations),
        annotations: unstructured(annotations, &["pkginfo", "platform_property"]),
        structured_annotations: structured(annotations),
        platform_properties,
    }
}

fn body(annotation: &Annotation) -> Option<Body> {
    let (first_key, _) = annotation.arguments.first()?;
    let arguments = annotation.arguments.iter();

    Some(if first_key.is_some() {
        let pair = |(key, value): &(Option<String>, _)| info::KeyValuePair {
            key: key.clone().unwrap_or_default(),
            value: Some(expression(value)),
        };
        Body::KvPairList(info::KeyValuePairList { kv_pairs: arguments.map(pair).collect() })
    } else {
        let expressions = arguments.map(|(_, value)| expression(value)).collect();
        Body::ExpressionList(info::ExpressionList { expressions })
    })
}

fn expression(literal: &Literal) -> info::Expression {
    let value = match literal {
        Literal::Integer(number) => Value::Int64Value(*number),
        Literal::Bool(truth) => Value::BoolValue(*truth),
        Literal::Text(text) => Value::StringValue(text.clone()),
    };
    info::Expression { value: Some(value) }
}
