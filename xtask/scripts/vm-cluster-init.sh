# shellcheck shell=dash disable=SC2154
# The guest's /init under `cargo xtask test --cgroup-v2`, which sets the variables above this text.
set -e
trap '/bin/busybox poweroff -f' EXIT
/bin/busybox mkdir -p /dev /host /memory /proc /root /sys
/bin/busybox --install -s /bin
mount -t proc proc /proc
mount -t devtmpfs devtmpfs /dev
depmod
# Those that are built into the kernel are not found.
modprobe -q -a overlay virtio_pci virtiofs || true

mount -t virtiofs host /host
mount -t tmpfs -o size=80% tmpfs /memory
mkdir /memory/upper /memory/work
mount -t overlay -o redirect_dir=on,lowerdir=/host,upperdir=/memory/upper,workdir=/memory/work overlay /root

mount -t proc proc /root/proc
mount -t sysfs sysfs /root/sys
mount -t cgroup2 cgroup2 /root/sys/fs/cgroup
mount -t devtmpfs devtmpfs /root/dev
mkdir -p /root/dev/pts /root/dev/shm
mount -t devpts devpts /root/dev/pts
mount -t tmpfs tmpfs /root/dev/shm
ln -s /proc/self/fd /root/dev/fd
ln -s /proc/self/fd/0 /root/dev/stdin

# The kernel loads the modules that the nodes need from the new root, through busybox.
mkdir -p /root/guest /root/lib/modules
cp /bin/busybox /root/guest/busybox
ln -s busybox /root/guest/modprobe
cp -a "/root$kernel/lib/modules/$(uname -r)" /root/lib/modules/
chroot /root /guest/busybox depmod
echo /guest/modprobe >/proc/sys/kernel/modprobe
chroot /root /guest/modprobe -q -a br_netfilter cls_bpf macvlan sch_ingress veth || true
echo "Linux $(uname -r), with the cgroup v2 controllers $(cat /root/sys/fs/cgroup/cgroup.controllers)"

# runc must be able to pivot away from the root, which it cannot from an initramfs or in a chroot.
# shellcheck disable=SC2016
exec switch_root /root /usr/bin/env HOME=/root PATH="$search_path" XDG_CACHE_HOME="$cache_home" /bin/sh -c '
    "$1" cgroup-v2-inside "$2"
    echo "$3$(($? != 0))"
    /guest/busybox poweroff -f' init "$xtask" "$job" "$result_prefix"
