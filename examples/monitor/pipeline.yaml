apiVersion: p4k.dev/v1alpha1
kind: P4Pipeline
metadata:
  name: monitor
spec:
  source:
    configMap: {name: monitor}
  priority: 1
  ports:
    - name: pods
      podSelector:
        matchLabels: {network: demo}
      traffic: FromPort
