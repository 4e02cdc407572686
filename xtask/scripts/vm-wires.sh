#!/usr/bin/env bash
# Runs the QEMU command in its arguments with pairs of virtio-net devices, each pair joined by a bridge.
# `cargo xtask test --vm` starts it in a network namespace of its own, which leads nowhere.
set -euo pipefail

# Two for each test in cli/tests/it/virtio.rs, and the last for node-agent/tests/it/detours.rs.
wires=9
# With these, the tap segments what it hands the guest and finishes its checksums, and the guest verifies them.
no_receive_offloads=guest_csum=off,guest_tso4=off,guest_tso6=off,guest_ecn=off,guest_ufo=off

# With no IPv6 address, an interface sends nothing of its own.
bring_up() {
    ip link set "$1" addrgenmode none 2>/dev/null || true
    ip link set "$1" mtu 9000 up
}

nics=()
for ((wire = 0; wire < wires; wire++)); do
    ip link add "wire$wire" type bridge mcast_snooping 0

    for end in 0 1; do
        tap=tap$wire-$end
        ip tuntap add "$tap" mode tap vnet_hdr
        ip link set "$tap" master "wire$wire"
        bring_up "$tap"

        # vm-init.sh names a device after the last two bytes of its address.
        printf -v device 'virtio-net-pci,netdev=%s,romfile=,mac=02:00:00:01:%02d:%02d' "$tap" "$wire" "$end"
        if ((end == 1)); then
            device+=,$no_receive_offloads
        fi
        nics+=(-netdev "tap,id=$tap,ifname=$tap,vnet_hdr=on,script=no,downscript=no" -device "$device")
    done

    bring_up "wire$wire"
done

exec "$@" "${nics[@]}"
