apiVersion: p4k.dev/v1alpha1
kind: P4Pipeline
metadata:
  name: router
spec:
  source:
    configMap: {name: router}
  priority: 40
  ports:
    - name: pods
      podSelector:
        matchLabels: {network: demo}
---
apiVersion: p4k.dev/v1alpha1
kind: ActionProfile
metadata:
  name: router-gateways
spec:
  pipeline: router
  profile: next_hops
  groups:
    - id: 1
      members:
        - forEachPod:
            matchLabels: {network: demo, role: gateway}
          action: forward
          params: {port: $(pod.port), mac: $(pod.mac)}
---
apiVersion: p4k.dev/v1alpha1
kind: TableEntry
metadata:
  name: router-routes
spec:
  pipeline: router
  table: routes
  entries:
    - forEachPod:
        matchLabels: {network: demo}
      match: {dst: $(pod.ip)}
      action: forward
      params: {port: $(pod.port), mac: $(pod.mac)}
    - match: {dst: 192.0.2.0/24}
      group: 1
