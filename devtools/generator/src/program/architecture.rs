//! The architectures, and how each spells the externs that belong to a table.

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Architecture {
    Psa,
    V1model,
    Pna,
}

impl Architecture {
    /// What the names of its enums start with, as in `PSA_MeterType_t`.
    pub fn prefix(self) -> &'static str {
        if self == Self::Pna { "PNA" } else { "PSA" }
    }

    /// A declaration, and the table property that uses it.
    pub fn direct_counter(self, name: &str) -> (String, String) {
        let prefix = self.prefix();
        match self {
            Self::V1model => (
                format!("direct_counter(CounterType.packets_and_bytes) {name};"),
                format!("counters = {name};"),
            ),
            Self::Psa | Self::Pna => (
                format!("DirectCounter<bit<64>>({prefix}_CounterType_t.PACKETS_AND_BYTES) {name};"),
                format!("{}_direct_counter = {name};", prefix.to_lowercase()),
            ),
        }
    }

    /// A declaration, and the table property that uses it.
    pub fn selector(self, name: &str) -> (String, String) {
        let prefix = self.prefix();
        match self {
            Self::V1model => (
                format!("action_selector(HashAlgorithm.crc16, 16, 16) {name};"),
                format!("implementation = {name};"),
            ),
            Self::Psa | Self::Pna => (
                format!("ActionSelector({prefix}_HashAlgorithm_t.TARGET_DEFAULT, 16, 16) {name};"),
                format!("{}_implementation = {name};", prefix.to_lowercase()),
            ),
        }
    }
}
