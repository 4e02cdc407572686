resources: [pipeline.yaml]
configMapGenerator:
  - {name: arp-proxy, files: [main.p4], options: {disableNameSuffixHash: true}}
