apiVersion: p4k.dev/v1alpha1
kind: P4Pipeline
metadata:
  name: pna-firewall
spec:
  source:
    configMap: {name: pna-firewall}
  ports:
    - name: pods
      podSelector:
        matchLabels: {network: demo}
---
apiVersion: p4k.dev/v1alpha1
kind: TableEntry
metadata:
  name: pna-firewall-open-ports
spec:
  pipeline: pna-firewall
  table: open_ports
  entries:
    - match: {protocol: 6, dst: 8080}
      action: let_in
