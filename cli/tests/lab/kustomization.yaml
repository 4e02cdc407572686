resources: [resources.yaml]
configMapGenerator:
  - {name: lab, files: [main.p4], options: {disableNameSuffixHash: true}}
