//! The hand-written C that p4k's BPF programs include, and the clang command that compiles them.
//!
//! The C knows no particular P4 program. The compiler generates C that calls into the headers, and the datapath
//! builds `hooks.c` and `splitter.c` into itself. The headers are embedded here, so compiling needs only clang.
//!
//! ```
//! use p4k_bpf::{Clang, DEFAULT_STACK_BYTES};
//!
//! let source = r#"
//!     #include <p4k/kernel.h>
//!     SEC("xdp") int drop_all(struct xdp_md *xdp) { return XDP_DROP; }
//! "#;
//!
//! let object = Clang::from_environment().compile(source, DEFAULT_STACK_BYTES)?;
//! assert!(object.starts_with(b"\x7fELF"));
//! # Ok::<(), p4k_bpf::ClangError>(())
//! ```
//!
//! Each file opens with an explanation. Start with `hooks.c`.
//!
//! | Subject | Files |
//! | --- | --- |
//! | Hooks, chains and tail calls | `hooks.c`, `abi.h`, `node.h` |
//! | Entering and leaving a pipeline | `admit.h`, `verdict.h`, `route.h`, `copies.h`, `audit.h`, `queue.h` |
//! | The hand-over from XDP to TC | `ticket.h` |
//! | Running once for a whole GSO batch | `batch.h`, `sample.h`, `headers.h`, `segments.h`, `reshape.h` |
//! | Segmenting a GSO batch first | `split.h`, `splitter.c` |
//! | Pods' interfaces that are no veths | `detour.c` |
//! | Reading and editing a frame | `frame.h`, `fields.h`, `resize.h`, `fast_resize.h`, `truncate.h`, `offloads.h`, `checksum.h`, `payload.h` |
//! | The parts of a long program that are in assembly | `region.h` |
//! | Tables and externs | `table.h`, `classifier.h`, `learnt.h`, `externs.h` |
//! | Kernel declarations and arithmetic | `kernel.h`, `bits.h` |

mod clang;

pub use clang::{Clang, ClangError, DEFAULT_STACK_BYTES};

/// Each header's include path and text.
pub const HEADERS: &[(&str, &str)] = include!(concat!(env!("OUT_DIR"), "/headers.rs"));

/// The programs that are attached to interfaces: `p4k_hook_xdp`, `p4k_hook_in` and `p4k_hook_out`.
pub const HOOKS_SOURCE: &str = include_str!("../hooks.c");

/// The programs on the veth pair that segments GSO batches into wire frames.
pub const SPLITTER_SOURCE: &str = include_str!("../splitter.c");

/// The programs that lead a pod's interface that is no veth through one that is.
pub const DETOUR_SOURCE: &str = include_str!("../detour.c");
