apiVersion: v2
name: p4k
description: Runs P4 programs in the Linux kernel of every Kubernetes node
type: application
version: 0.1.0
appVersion: 0.1.0
kubeVersion: ">=1.20.0-0"
keywords: [p4, ebpf, xdp, networking]
