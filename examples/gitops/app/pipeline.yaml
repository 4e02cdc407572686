apiVersion: p4k.dev/v1alpha1
kind: P4Pipeline
metadata:
  name: blocklist
spec:
  source:
    configMap: {name: blocklist, main: main.p4}
  ports:
    - name: web
      podSelector:
        matchLabels: {tier: web}
      traffic: FromPort
  rollout:
    maxUnavailable: 25%
---
apiVersion: p4k.dev/v1alpha1
kind: TableEntry
metadata:
  name: blocked-ports
spec:
  pipeline: blocklist
  table: ports
  entries:
    - {match: {hdr.l4.dst: 23}, action: block}
    - {match: {hdr.l4.dst: 25}, action: block}
