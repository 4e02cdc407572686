resources: [pipeline.yaml]
configMapGenerator:
  - {name: firewall, files: [main.p4], options: {disableNameSuffixHash: true}}
