//! What is valid YAML, but would not mean in a cluster what its author is likely to think.

use std::path::Path;
use std::sync::Arc;

use crate::node::{MapEntry, Node, Value};
use crate::{Finding, yaml};

/// The API server drops these fields when they are null, and a resource without them matches or selects more.
const NARROWING: [&str; 6] =
    ["match", "matchLabels", "matchExpressions", "nodeSelector", "namespaceSelector", "forEachPod"];
/// A P4 field gives these maps' values their meaning, and refuses a leading zero itself.
const TYPED_BY_P4: [&str; 3] = ["match", "params", "fields"];

pub fn pitfalls(path: &Arc<Path>, root: &Node) -> Vec<Finding> {
    let mut found = Vec::new();
    // Each node comes with whether it is inside a map of `TYPED_BY_P4`.
    let mut pending = vec![(root, false)];

    while let Some((node, is_typed)) = pending.pop() {
        if let (Value::Octal(digits), false) = (&node.value, is_typed) {
            found.push(node.place(path).says(format_args!(
                "kubectl reads `{digits}` as an octal number; quote it, or remove the zero"
            )));
        }

        pending.extend(node.items().iter().map(|item| (item, false)));
        for MapEntry { name, key, value } in node.entries() {
            pending.push((value, is_typed || TYPED_BY_P4.contains(&name)));
            if let (Value::BareKey(_), Some(truth)) = (&key.value, yaml::boolean(name)) {
                let message = format!("kubectl reads the key `{name}` as {truth}; quote it");
                found.push(key.place(path).says(message));
            }
            if matches!(value.value, Value::Null) && NARROWING.contains(&name) && !is_typed {
                let message = format!("`{name}` is empty, and so counts as absent; fill it or remove it");
                found.push(key.place(path).says(message));
            }
        }
    }
    found
}
