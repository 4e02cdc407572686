resources: [pipeline.yaml]
configMapGenerator:
  - {name: rate-limiter, files: [main.p4], options: {disableNameSuffixHash: true}}
