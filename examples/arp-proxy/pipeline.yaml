apiVersion: p4k.dev/v1alpha1
kind: P4Pipeline
metadata:
  name: arp-proxy
spec:
  source:
    configMap: {name: arp-proxy}
  priority: 10
  ports:
    - name: pods
      podSelector:
        matchLabels: {network: demo}
      traffic: FromPort
---
apiVersion: p4k.dev/v1alpha1
kind: TableEntry
metadata:
  name: arp-proxy-pods
spec:
  pipeline: arp-proxy
  table: neighbours
  entries:
    - forEachPod:
        matchLabels: {network: demo}
      match: {target_ip: $(pod.ip)}
      action: answer
      params: {mac: $(pod.mac)}
