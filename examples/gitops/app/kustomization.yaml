apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [pipeline.yaml]
configMapGenerator:
  - name: blocklist
    files: [main.p4, policy.p4]
configurations: [name-reference.yaml]
