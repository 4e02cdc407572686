apiVersion: p4k.dev/v1alpha1
kind: P4Pipeline
metadata:
  name: vxlan
spec:
  source:
    configMap: {name: vxlan}
  ports:
    - {name: local, id: 1, hostInterface: local}
    - {name: underlay, id: 2, hostInterface: underlay}
---
apiVersion: p4k.dev/v1alpha1
kind: TableEntry
metadata:
  name: vxlan-remotes
spec:
  pipeline: vxlan
  table: remotes
  default:
    action: encapsulate
    params:
      vni: 42
      local_ip: 198.51.100.1
      remote_ip: 198.51.100.2
      mac: "02:00:00:00:00:03"
      next_hop: "02:00:00:00:00:04"
---
apiVersion: p4k.dev/v1alpha1
kind: TableEntry
metadata:
  name: vxlan-tunnels
spec:
  pipeline: vxlan
  table: tunnels
  entries:
    - match: {dst: 198.51.100.1, vni: 42}
      action: decapsulate
