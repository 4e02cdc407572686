resources: [pipeline.yaml]
configMapGenerator:
  - {name: nat, files: [main.p4], options: {disableNameSuffixHash: true}}
