resources: [pipeline.yaml]
configMapGenerator:
  - {name: monitor, files: [main.p4], options: {disableNameSuffixHash: true}}
