apiVersion: p4k.dev/v1alpha1
kind: P4Pipeline
metadata: {name: lab}
spec:
  mode: TC
  source: {configMap: {name: lab}}
  metrics: {counters: [arrivals, hits], maxSeries: 2}
  ports:
    - {name: one, id: 1, hostInterface: p1}
    - {name: two, id: 2, hostInterface: p2}
    - {name: three, id: 3, hostInterface: p3}
---
apiVersion: p4k.dev/v1alpha1
kind: TableEntry
metadata: {name: gateway}
spec:
  pipeline: lab
  table: destinations
  entries:
    - {match: {dst: "02:00:00:00:00:99"}, action: forward, params: {port: 3}}
---
apiVersion: p4k.dev/v1alpha1
kind: TableEntry
metadata: {name: no-udp}
spec:
  pipeline: lab
  table: acl
  entries:
    - {match: {dst: 10.9.0.0/16, protocol: 17}, priority: 5, action: deny}
---
apiVersion: p4k.dev/v1alpha1
kind: CloneSession
metadata: {name: mirror}
spec: {pipeline: lab, id: 7, replicas: [{port: 2}]}
