#!/usr/bin/env bash
# What `cargo xtask demo` does once the chart is installed. Each claim is checked, so this is also a test.
set -euo pipefail
cd "$(dirname "$0")/../.."
namespace=p4k-demo

step() { printf '\n==> %s\n' "$*"; }

show() {
    echo "\$ kubectl $*"
    kubectl --namespace "$namespace" "$@"
}

fetch() { show exec client -- timeout 3 wget -qO- "http://$web:$1"; }

allowed() {
    fetch "$1" || { echo "Port $1 should have answered." >&2 && exit 1; }
    echo "    port $1: allowed"
}

refused() {
    ! fetch "$1" || { echo "Port $1 should not have answered." >&2 && exit 1; }
    echo "    port $1: refused"
}

# A deleted object has no status to wait for.
await_answer() {
    for _ in {1..20}; do
        fetch "$1" >/dev/null 2>&1 && return
        sleep 1
    done
}

step "p4k is running"
kubectl get pods --all-namespaces --selector app.kubernetes.io/name=p4k --output wide

if [[ ${P4K_NETWORK:-} == p4k ]]; then
    step "It is the pod network too: these nodes have no bridge and no kube-proxy"
    kubectl --namespace p4k-system get p4pipelines
fi

step "Apply a P4 firewall, and some pods for it to guard"
kubectl create namespace "$namespace"
trap 'kubectl delete namespace "$namespace" --wait=false >/dev/null' EXIT
show wait --for=create serviceaccount/default --timeout=1m
show apply -f examples/guard/pipeline.yaml -f examples/guard/pods.yaml
show wait --for=condition=Ready --timeout=3m -f examples/guard/pipeline.yaml -f examples/guard/pods.yaml
show get p4pipelines
web=$(kubectl --namespace "$namespace" get pod web --output 'jsonpath={.status.podIP}')

step "Its tables are empty, so client reaches both of web's ports"
await_answer 8080
allowed 8080
allowed 9000

step "Add table entries that refuse ports 9000 to 9099"
show apply -f examples/guard/tables.yaml
show wait --for=condition=Ready --timeout=1m -f examples/guard/tables.yaml
show get tableentries
allowed 8080
refused 9000

step "Delete the entry that refuses them"
show delete tableentry guard-acl
await_answer 9000
allowed 9000

step "Done. For a shell beside such a cluster, run: cargo xtask cluster"
