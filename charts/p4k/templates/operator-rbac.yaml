{{- $operator := list $ "operator" }}
{{ include "p4k.account" $operator }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata: {{- include "p4k.clusterMetadata" $operator | nindent 2 }}
rules:
  - apiGroups: [p4k.dev]
    resources: {{ include "p4k.resources" (list $ "") }}
    verbs: [list, watch]
  # Status only: the operator cannot write a spec.
  - apiGroups: [p4k.dev]
    resources: {{ include "p4k.resources" (list $ "/status") }}
    verbs: [patch]
  - apiGroups: [p4k.dev]
    resources: [p4nodestates]
    verbs: [list, watch]
  # ConfigMaps hold programs.
  - apiGroups: [""]
    resources: [configmaps]
    verbs: [get, list, watch]
  - apiGroups: [""]
    resources: [nodes]
    verbs: [list, watch]
  {{- if include "p4k.startupTaint" . }}
  # To remove the start-up taint.
  - apiGroups: [""]
    resources: [nodes]
    verbs: [get, patch]
  {{- end }}
  - apiGroups: [""]
    resources: [events]
    verbs: [create]
  {{- if .Values.agent.api.enabled }}
  # To delete expired sessions. admission.yaml confines it to those.
  - {apiGroups: [certificates.k8s.io], resources: [certificatesigningrequests], verbs: [list, delete]}
  {{- end }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata: {{- include "p4k.metadata" $operator | nindent 2 }}
rules:
  # Artifacts and releases.
  - apiGroups: [""]
    resources: [configmaps]
    verbs: [create, patch, delete]
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    verbs: [get, create, update]
  {{- if include "p4k.podNetwork" . }}
  # The pod network's own resources.
  - apiGroups: [p4k.dev]
    resources: {{ include "p4k.resources" (list $ "") }}
    verbs: [get, list, create, patch, delete]
  {{- end }}
