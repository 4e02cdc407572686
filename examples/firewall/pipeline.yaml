apiVersion: p4k.dev/v1alpha1
kind: P4Pipeline
metadata:
  name: firewall
spec:
  source:
    configMap: {name: firewall}
  priority: 30
  ports:
    - name: pods
      podSelector:
        matchLabels: {network: demo}
---
apiVersion: p4k.dev/v1alpha1
kind: TableEntry
metadata:
  name: firewall-policy
spec:
  pipeline: firewall
  table: policy
  entries:
    - match: {protocol: 1}
      action: allow
    - match: {protocol: 58}
      action: allow
    - forEachPod:
        matchLabels: {app: server}
      match: {dst: $(pod.ip), protocol: 6, dst_port: 8080}
      action: allow
    # A request leaves its client with the Service's address, and is judged again when it reaches a server.
    - match: {dst: 10.96.0.0/12, protocol: 6, dst_port: 8080}
      action: allow
