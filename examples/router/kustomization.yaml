resources: [pipeline.yaml]
configMapGenerator:
  - {name: router, files: [main.p4], options: {disableNameSuffixHash: true}}
