#!/usr/bin/env bash
# Makes the certificate by which `p4k` and controllers know the agents, for an installation from the plain manifest.
# Pipelines run without it. Usage: make-certificate.sh [NAMESPACE]
set -euo pipefail
namespace=${1:-p4k-system}
name=p4k-agent.$namespace.svc

folder=$(mktemp -d)
trap 'rm -r "$folder"' EXIT

new=(req -x509 -days 3650 -nodes -newkey ec -pkeyopt ec_paramgen_curve:prime256v1)
openssl "${new[@]}" -subj /CN=p4k -keyout "$folder/ca.key" -out "$folder/ca.crt"
openssl "${new[@]}" -subj "/CN=$name" -keyout "$folder/tls.key" -out "$folder/tls.crt" \
    -CA "$folder/ca.crt" -CAkey "$folder/ca.key" -addext basicConstraints=critical,CA:FALSE \
    -addext "subjectAltName=DNS:$name,DNS:localhost,IP:127.0.0.1"

kubectl --namespace "$namespace" create secret generic p4k-agent --type=kubernetes.io/tls \
    --from-file="$folder/ca.crt" --from-file="$folder/tls.crt" --from-file="$folder/tls.key"
kubectl --namespace "$namespace" create configmap p4k-agent --from-file="$folder/ca.crt"
