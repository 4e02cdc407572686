{{- /* As templates, because Helm never upgrades what is in a chart's crds/ folder. */ -}}
{{- if .Values.crds.install }}
{{- $keep := dict "helm.sh/resource-policy" "keep" "argocd.argoproj.io/sync-options" "Delete=false,Prune=false" }}
{{- /*
Before 1.26, kubectl reads OpenAPI v2, which hides the members of an object that preserves unknown fields. There
`additionalProperties: true` keeps them both. From 1.26 it can crash the controller manager; see crds/src/definition.rs.
*/}}
{{- $known := include "p4k.hasCluster" . | empty | ternary "" .Capabilities.KubeVersion.Version }}
{{- $isOld := .Values.kubeVersion | default $known | default "1.26.0" | semverCompare "<1.26.0-0" }}
{{- range $path, $_ := .Files.Glob "files/crds/*.yaml" }}
{{- $text := $.Files.Get $path }}
{{- if $isOld }}
{{- $text = regexReplaceAll "(type: object\n +)x-kubernetes-preserve-unknown-fields" $text "${1}additionalProperties" }}
{{- end }}
---
{{ merge (fromYaml $text) (dict "metadata" (dict "annotations" $keep)) | toYaml }}
{{- end }}
{{- end }}
