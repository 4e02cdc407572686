resources: [pipeline.yaml]
configMapGenerator:
  - {name: load-balancer, files: [main.p4], options: {disableNameSuffixHash: true}}
