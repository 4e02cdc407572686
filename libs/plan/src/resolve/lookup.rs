//! Finds what the names in a spec mean in the program.

use p4k_artifact::interface::Field;
use p4k_artifact::names;
use p4k_crds::{Scalar, Scalars};

use crate::Problem;

/// A value in a map, under the name that the spec uses for its field.
#[derive(Clone, Copy)]
pub struct NamedValue<'a> {
    pub name: &'a str,
    pub text: &'a Scalar,
}

/// The id and the item that `name` means. A problem names `field`, and calls the items `what`.
pub fn find<'a, T>(
    field: &str,
    what: &'static str,
    name: &str,
    mut items: impl Iterator<Item = (usize, &'a T)> + Clone,
    name_of: impl Fn(&'a T) -> &'a String + Copy,
) -> Result<(u32, &'a T), Problem> {
    let names = items.clone().map(|(_, item)| name_of(item).as_str());
    let found = names::find(what, name, names).map_err(|error| Problem::invalid(field, error))?;

    let (id, item) = items.nth(found).ok_or_else(|| Problem::invalid(field, "not found"))?;
    Ok((id as u32, item))
}

/// Puts the values of the map `given`, written at `path`, in the order of `fields`.
pub fn in_field_order<'a, 'f>(
    path: &str,
    what: &'static str,
    given: &'a Scalars,
    fields: impl ExactSizeIterator<Item = &'f Field> + Clone,
) -> Result<Vec<Option<NamedValue<'a>>>, Problem> {
    let mut ordered = vec![None; fields.len()];

    for (name, text) in &given.0 {
        let invalid = |message: String| Problem::invalid(format!("{path}.{name:.100}"), message);

        let position = names::find(what, name, fields.clone().map(|field| field.name.as_str()))
            .map_err(|error| invalid(error.to_string()))?;
        if let Some(other) = ordered[position].replace(NamedValue { name, text }) {
            return Err(invalid(format!("`{}` names the same {what}", other.name)));
        }
    }
    Ok(ordered)
}
