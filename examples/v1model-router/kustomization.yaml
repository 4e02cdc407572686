resources: [pipeline.yaml]
configMapGenerator:
  - {name: v1model-router, files: [main.p4], options: {disableNameSuffixHash: true}}
