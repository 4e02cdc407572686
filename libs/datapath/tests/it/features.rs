//! What the kernel is found to offer.

use p4k_datapath::Features;

/// Programs work without the fields too, so no other test would notice that they are no longer found.
#[test]
fn kernel_fields_are_read_wherever_the_kernel_has_the_cast() {
    let cast = b"\0bpf_cast_to_kern_ctx\0";
    let btf = std::fs::read("/sys/kernel/btf/vmlinux").unwrap_or_default();
    let has_cast = btf.windows(cast.len()).any(|window| window == cast);

    assert_eq!(Features::probe().unwrap().kernel_fields, has_cast);
}
