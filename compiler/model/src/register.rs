//! A register's cells.

use std::collections::BTreeMap;

use p4k_artifact::state::CellSettings;
use p4k_artifact::{Value, interface};

type Settings = CellSettings<Vec<Value>>;

#[derive(Clone, Debug)]
pub struct Register<'p> {
    declared: &'p interface::Register,
    /// The value of each cell that is not in `cells`, so that a large register takes no memory.
    others: Vec<Value>,
    cells: BTreeMap<u32, Vec<Value>>,
}

impl<'p> Register<'p> {
    pub fn new(declared: &'p interface::Register) -> Self {
        Self { declared, others: declared.initial.clone(), cells: BTreeMap::new() }
    }

    pub fn reset(&mut self) {
        *self = Self::new(self.declared);
    }

    pub fn read(&self, index: u32) -> Option<&[Value]> {
        (index < self.declared.size).then(|| self.cells.get(&index).unwrap_or(&self.others).as_slice())
    }

    pub fn write(&mut self, index: u32, fields: Vec<Value>) {
        if index < self.declared.size {
            self.cells.insert(index, fields);
        }
    }

    /// Writes the cells whose setting is new or has changed.
    pub fn apply(&mut self, old: &Settings, new: &Settings) {
        let setting =
            |settings: &Settings, index| settings.cells.get(&index).or(settings.all.as_ref()).cloned();

        // A cell that is named by index keeps its value, even if `all` changes, unless its own setting has
        // changed.
        let mut named_values = Vec::new();
        for &index in old.cells.keys().chain(new.cells.keys()) {
            let changed = setting(new, index).filter(|value| Some(value) != setting(old, index).as_ref());
            if let Some(fields) = changed.or_else(|| self.read(index).map(<[Value]>::to_vec)) {
                named_values.push((index, fields));
            }
        }

        if let Some(all) = new.all.as_ref().filter(|_| new.all != old.all) {
            self.others.clone_from(all);
            self.cells.clear();
        }

        for (index, fields) in named_values {
            self.write(index, fields);
        }
    }
}

#[cfg(test)]
mod tests {
    use p4k_artifact::interface::{Field, FieldKind};

    use super::*;

    #[test]
    fn a_setting_is_written_only_when_it_changes() {
        let field = Field { name: String::new(), width: 8, kind: FieldKind::Unsigned, type_name: None };
        let cell = |value: u64| vec![Value::from(value)];
        let declared = interface::Register {
            name: "r".into(),
            size: 3,
            index: field.clone(),
            fields: vec![field],
            initial: cell(9),
        };
        let contents = |register: &Register| [0, 1, 2].map(|index| register.read(index).unwrap()[0].limb(0));
        let mut register = Register::new(&declared);

        let first = Settings { all: None, cells: [(1, cell(1))].into() };
        register.apply(&Settings::default(), &first);
        assert_eq!(contents(&register), [9, 1, 9]);

        register.write(1, cell(5));
        register.write(2, cell(6));
        let second = Settings { all: Some(cell(7)), ..first.clone() };
        register.apply(&first, &second);
        assert_eq!(contents(&register), [7, 5, 7]);
        assert_eq!(register.read(3), None);
    }
}
