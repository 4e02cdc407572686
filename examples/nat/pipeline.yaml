apiVersion: p4k.dev/v1alpha1
kind: P4Pipeline
metadata:
  name: nat
spec:
  source:
    configMap: {name: nat}
  ports:
    - {name: inside, id: 1, hostInterface: inside}
    - {name: outside, id: 2, hostInterface: outside}
---
apiVersion: p4k.dev/v1alpha1
kind: TableEntry
metadata:
  name: nat-destinations
spec:
  pipeline: nat
  table: destinations
  entries:
    - match: {dst: 0.0.0.0/0}
      action: masquerade
      params: {ip: 198.51.100.1, mac: "02:00:00:00:00:03", next_hop: "02:00:00:00:00:04"}
    - match: {dst: 10.0.0.0/24}
      action: NoAction
