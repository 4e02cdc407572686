#!/usr/bin/env bash
# Prints the chart as one manifest for `kubectl apply --server-side`. The arguments go to `helm template`.
# It holds no key, so it can be published; charts/p4k/files/make-certificate.sh makes one for each cluster.
set -euo pipefail

cat <<'END'
apiVersion: v1
kind: Namespace
metadata:
  name: p4k-system
  labels: {pod-security.kubernetes.io/enforce: privileged}
END
helm template p4k "$(dirname "$0")/../../charts/p4k" --namespace p4k-system \
    --set agent.api.generateCertificate=false "$@"
