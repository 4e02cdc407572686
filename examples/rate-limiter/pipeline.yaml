apiVersion: p4k.dev/v1alpha1
kind: P4Pipeline
metadata:
  name: rate-limiter
spec:
  source:
    configMap: {name: rate-limiter}
  priority: 2
  ports:
    - name: pods
      podSelector:
        matchLabels: {network: demo}
      traffic: FromPort
---
apiVersion: p4k.dev/v1alpha1
kind: TableEntry
metadata:
  name: rate-limiter-limits
spec:
  pipeline: rate-limiter
  table: limits
  entries:
    - forEachPod:
        matchLabels: {network: demo}
      match: {ingress_port: $(pod.port)}
      action: limit
      meter: {committedRate: 12500000, committedBurst: 1000000}
