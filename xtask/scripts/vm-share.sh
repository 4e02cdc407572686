#!/usr/bin/env bash
# Usage: vm-share.sh GIBIBYTES PROJECT CACHE QEMU...
# Runs the QEMU command with this machine's files as a read-only virtiofs named `host`.
# `cargo xtask test --cgroup-v2` starts it in mount and network namespaces of its own.
set -euo pipefail

memory=$1
folders=(/ "$2" "$3")
shift 3

mount -t tmpfs tmpfs /run
mkdir /run/host
# The project and the cache may be on other file systems than the root.
for folder in "${folders[@]}"; do
    mount --bind -o ro "$folder" "/run/host$folder"
done

# It ends when QEMU does.
PATH=$PATH:/usr/lib/qemu:/usr/libexec
virtiofsd --socket-path=/run/virtiofs -o source=/run/host,cache=always,sandbox=chroot,log_level=err --rlimit-nofile=0 &
until [[ -S /run/virtiofs ]]; do
    kill -0 $!
    sleep 0.1
done

exec "$@" -object "memory-backend-memfd,id=memory,size=${memory}G,share=on" -numa node,memdev=memory \
    -chardev socket,id=host,path=/run/virtiofs -device vhost-user-fs-pci,chardev=host,tag=host
