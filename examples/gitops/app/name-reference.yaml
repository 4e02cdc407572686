# Carries the generated ConfigMap's hashed name into the pipeline.
nameReference:
  - kind: ConfigMap
    fieldSpecs:
      - {group: p4k.dev, kind: P4Pipeline, path: spec/source/configMap/name}
