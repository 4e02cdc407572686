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
      traffic: FromPort
