#!/bin/busybox sh
# shellcheck shell=dash disable=SC2317
# The start of the guest's /init. `cargo xtask test --vm` appends a `run_tests` for each test binary.
/bin/busybox mkdir -p /dev /proc /run /sbin /sys /tmp
/bin/busybox --install -s /bin
export PATH=/usr/local/bin:/bin RUST_BACKTRACE=0
mount -t proc proc /proc
mount -t sysfs sysfs /sys
mount -t devtmpfs devtmpfs /dev

# The kernel asks for a module when it needs one, but when two tests need it at once, one of them fails.
ln -s /bin/busybox /sbin/modprobe
depmod
modprobe -q -a bridge cls_bpf ipvlan macvlan sch_htb sch_ingress tun veth virtio_net virtio_pci vxlan
echo "Linux $(uname -r)"

# The address that vm-wires.sh gives a NIC ends in its wire, and in 00 for a pipeline's end or 01 for a host's.
for nic in /sys/class/net/eth*; do
    IFS=: read -r _ _ _ _ wire end <"$nic/address"
    [ "$end" = 00 ] && role=port || role=host
    ip link set "${nic##*/}" name "wire${wire#0}-$role"
done

failures=0
run_tests() {
    # Cargo makes this folder, CARGO_TARGET_TMPDIR, beside the profile's.
    mkdir -p "${2%/*/deps/*}/tmp"
    cd "$1" && shift && "$@" --color=never || failures=$((failures + 1))
}
