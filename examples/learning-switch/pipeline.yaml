apiVersion: p4k.dev/v1alpha1
kind: P4Pipeline
metadata:
  name: learning-switch
spec:
  source:
    configMap: {name: learning-switch}
  priority: 20
  ports:
    - name: pods
      podSelector:
        matchLabels: {network: demo}
---
# The node's own bridge floods in the switch's place, and so the pods reach their gateway and Services.
apiVersion: p4k.dev/v1alpha1
kind: TableEntry
metadata:
  name: learning-switch-uplink
spec:
  pipeline: learning-switch
  table: unknown
  default: {action: pass_on}
