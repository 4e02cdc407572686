# Pods take the router's address for each other's, and the switch passes frames for that address on.
apiVersion: p4k.dev/v1alpha1
kind: TableEntry
metadata:
  name: chain-arp
spec:
  pipeline: arp-proxy
  table: neighbours
  entries:
    - forEachPod:
        matchLabels: {network: demo}
      match: {target_ip: $(pod.ip)}
      priority: 1
      action: answer
      params: {mac: "02:00:00:00:00:fe"}
---
apiVersion: p4k.dev/v1alpha1
kind: TableEntry
metadata:
  name: chain-gateway
spec:
  pipeline: learning-switch
  table: gateways
  entries:
    - match: {dst: "02:00:00:00:00:fe"}
      action: pass_on
