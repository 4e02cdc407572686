apiVersion: p4k.dev/v1alpha1
kind: P4Pipeline
metadata:
  name: v1model-router
spec:
  source:
    configMap: {name: v1model-router}
  ports:
    - name: pods
      podSelector:
        matchLabels: {network: demo}
---
apiVersion: p4k.dev/v1alpha1
kind: TableEntry
metadata:
  name: v1model-router-routes
spec:
  pipeline: v1model-router
  table: routes
  entries:
    - forEachPod:
        matchLabels: {network: demo}
      match: {dst: $(pod.ip)}
      action: forward
      params: {port: $(pod.port), mac: $(pod.mac)}
