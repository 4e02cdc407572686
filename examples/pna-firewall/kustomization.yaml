resources: [pipeline.yaml]
configMapGenerator:
  - {name: pna-firewall, files: [main.p4], options: {disableNameSuffixHash: true}}
