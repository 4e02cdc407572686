resources: [pipeline.yaml]
configMapGenerator:
  - {name: vxlan, files: [main.p4], options: {disableNameSuffixHash: true}}
