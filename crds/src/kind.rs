//! The kinds of resource that users write.

use kube::core::ApiResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

macro_rules! kinds {
    ($($kind:ident),*) => {
        /// A kind of namespaced resource.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, JsonSchema)]
        pub enum Kind {
            $($kind),*
        }

        impl Kind {
            pub const ALL: &[Self] = &[$(Self::$kind),*];

            pub fn name(self) -> &'static str {
                match self {
                    $(Self::$kind => stringify!($kind)),*
                }
            }

            pub fn api_resource(self) -> ApiResource {
                match self {
                    $(Self::$kind => ApiResource::erase::<crate::$kind>(&())),*
                }
            }

            pub(crate) fn definition(self) -> serde_json::Value {
                match self {
                    $(Self::$kind => serde_json::json!(<crate::$kind as kube::CustomResourceExt>::crd())),*
                }
            }
        }
    };
}

kinds!(P4Pipeline, TableEntry, CloneSession, MulticastGroup, ActionProfile, ValueSet, Meter, Register);

impl Kind {
    pub fn from_name(name: &str) -> Option<Self> {
        Self::ALL.iter().copied().find(|kind| kind.name() == name)
    }
}

impl std::fmt::Display for Kind {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(self.name())
    }
}
