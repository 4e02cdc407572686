{{- /* Helm cannot create resources in the release that brings their CRDs, so the operator applies them. */ -}}
{{- if include "p4k.podNetwork" . }}
{{- $objects := list }}
{{- range tpl (.Files.Get "files/network/objects.yaml") . | splitList "\n---\n" }}
{{- $object := fromYaml . }}
{{- with $object.Error }}{{ fail . }}{{ end }}
{{- $objects = append $objects (set $object "apiVersion" "p4k.dev/v1alpha1") }}
{{- end }}
apiVersion: v1
kind: ConfigMap
metadata: {{- include "p4k.metadata" (list $ "network") | nindent 2 }}
data:
  objects.json: {{ toJson $objects | quote }}
---
apiVersion: v1
kind: ConfigMap
metadata: {{- include "p4k.metadata" (list $ "network-source") | nindent 2 }}
data: {{- (.Files.Glob "files/network/*.p4").AsConfig | nindent 2 }}
{{- end }}
