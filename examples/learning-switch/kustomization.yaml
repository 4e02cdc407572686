resources: [pipeline.yaml]
configMapGenerator:
  - {name: learning-switch, files: [main.p4], options: {disableNameSuffixHash: true}}
