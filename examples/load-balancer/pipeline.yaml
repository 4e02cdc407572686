apiVersion: p4k.dev/v1alpha1
kind: P4Pipeline
metadata:
  name: load-balancer
spec:
  source:
    configMap: {name: load-balancer}
  ports:
    - name: clients
      podSelector:
        matchLabels: {app: client}
---
apiVersion: p4k.dev/v1alpha1
kind: ActionProfile
metadata:
  name: load-balancer-servers
spec:
  pipeline: load-balancer
  profile: servers
  groups:
    - id: 1
      members:
        - forEachPod:
            matchLabels: {app: server}
            ready: true
          action: serve
          params: {ip: $(pod.ip), port: 8080}
---
apiVersion: p4k.dev/v1alpha1
kind: TableEntry
metadata:
  name: load-balancer-services
spec:
  pipeline: load-balancer
  table: services
  entries:
    - match: {ipv4.dst: 192.0.2.80, protocol: 6, ports.dst: 80}
      group: 1
