//! Runs snippets of C against a `State`, with BPF_PROG_TEST_RUN.

use std::os::fd::{AsFd, AsRawFd, OwnedFd};

use libbpf_rs::{ObjectBuilder, libbpf_sys};
use p4k_artifact::interface::{Field, Table};
use p4k_artifact::state::ActionCall;
use p4k_artifact::{ActionId, Interface, Value};
use p4k_bpf::Clang;
use p4k_datapath::state::State;

const IO_WORDS: usize = 64;
/// Where a lookup leaves whether it hit, its action and then that action's parameters.
const RESULT: usize = 48;

/// Each snippet reads and writes `u64 *io`.
pub fn compile(interface: &Interface, snippets: &[String]) -> Vec<u8> {
    let mut source = p4k_backend::state::declarations(interface).unwrap();
    source += "char licence[] SEC(\"license\") = \"GPL\";\n";
    for (at, snippet) in snippets.iter().enumerate() {
        source += &format!(
            "SEC(\"xdp\") int probe{at}(struct xdp_md *ctx) {{
                u64 *io = (void *)(long)ctx->data;
                if ((void *)(io + {IO_WORDS}) > (void *)(long)ctx->data_end) return XDP_ABORTED;
                {snippet}
                return XDP_PASS;
            }}\n"
        );
    }

    Clang::from_environment()
        .compile(&source, p4k_backend::STACK_BYTES)
        .unwrap_or_else(|error| panic!("{error}"))
}

/// Takes the selector's hash and then the key's limbs. `then` runs with the match `m`.
pub fn lookup(id: usize, table: &Table, then: &str) -> String {
    let arm =
        |action| format!("if (m.action == {action}) p4k_t{id}_a{action}_params(&m, io + {RESULT} + 2);");
    format!(
        "struct p4k_t{id}_match m; p4k_t{id}_lookup(io + 1, io[0], &m);
        io[{RESULT}] = m.hit; io[{RESULT} + 1] = m.action; {} {then}",
        (0..table.actions.len()).map(arm).collect::<String>()
    )
}

pub fn limbs<'a>(fields: impl IntoIterator<Item = &'a Field>, values: &[Value]) -> Vec<u64> {
    let counts = fields.into_iter().map(|field| field.width.div_ceil(64) as usize);
    counts.zip(values).flat_map(|(count, value)| (0..count).map(|at| value.limb(at))).collect()
}

pub struct Probes(Vec<OwnedFd>);

impl Probes {
    pub fn load(object: &[u8], state: &State) -> Self {
        let mut open = ObjectBuilder::default().open_memory(object).unwrap();
        state.bind(&mut open).unwrap();
        let loaded = open.load().unwrap();
        let program = |at| loaded.progs().find(|program| program.name() == &*format!("probe{at}"));
        Self((0..).map_while(program).map(|program| program.as_fd().try_clone_to_owned().unwrap()).collect())
    }

    pub fn run(&self, snippet: usize, input: &[u64]) -> [u64; IO_WORDS] {
        self.repeat(snippet, input, 1)
    }

    /// Each run sees what the one before it left in `io`.
    pub fn repeat(&self, snippet: usize, input: &[u64], times: i32) -> [u64; IO_WORDS] {
        let mut before = [0; IO_WORDS];
        let mut after = [0; IO_WORDS];
        before[..input.len()].copy_from_slice(input);

        let mut options = libbpf_sys::bpf_test_run_opts {
            sz: size_of::<libbpf_sys::bpf_test_run_opts>() as _,
            data_in: before.as_ptr().cast(),
            data_size_in: size_of_val(&before) as u32,
            data_out: after.as_mut_ptr().cast(),
            data_size_out: size_of_val(&after) as u32,
            repeat: times,
            ..Default::default()
        };

        // SAFETY: both buffers have the stated sizes and outlive the call.
        let result = unsafe { libbpf_sys::bpf_prog_test_run_opts(self.0[snippet].as_raw_fd(), &mut options) };
        assert_eq!((result, options.retval), (0, libbpf_sys::XDP_PASS));
        after
    }

    /// Runs a snippet that `lookup` made. Returns whether it hit, and what it would run.
    pub fn lookup(
        &self,
        snippet: usize,
        table: &Table,
        hash: u64,
        key: &[Value],
    ) -> (bool, Option<ActionCall>) {
        let key = limbs(table.keys.iter().map(|key| &key.field), key);
        let io = self.run(snippet, &[vec![hash], key].concat());

        let mut words = io[RESULT + 2..].iter();
        let mut read = |field: &Field| {
            let limbs = (0..field.width.div_ceil(64)).zip(words.by_ref());
            Value(limbs.map(|(at, &limb)| Value::from(limb).0 << (64 * at)).sum())
        };

        let call = table.actions.get(io[RESULT + 1] as usize).map(|action| ActionCall {
            action: ActionId(io[RESULT + 1] as u32),
            params: action.params.iter().map(&mut read).collect(),
        });
        (io[RESULT] == 1, call)
    }
}
