{{- $agent := list $ "agent" }}
{{ include "p4k.account" $agent }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata: {{- include "p4k.clusterMetadata" $agent | nindent 2 }}
rules:
  - apiGroups: [p4k.dev]
    resources: {{ include "p4k.resources" (list $ "") }}
    verbs: [list, watch]
  - apiGroups: [""]
    resources: [pods, nodes]
    verbs: [get, list, watch]
  # Their labels, for namespaceSelector.
  - apiGroups: [""]
    resources: [namespaces]
    verbs: [list, watch]
  # Watched once an object has forEachService or forEachPolicyRule.
  - {apiGroups: [""], resources: [services], verbs: [list, watch]}
  - {apiGroups: [discovery.k8s.io], resources: [endpointslices], verbs: [list, watch]}
  - {apiGroups: [networking.k8s.io], resources: [networkpolicies], verbs: [list, watch]}
  {{- if .Values.agent.api.enabled }}
  # To ask who a caller is and what they may do; a review stores nothing.
  - {apiGroups: [authentication.k8s.io], resources: [tokenreviews], verbs: [create]}
  - {apiGroups: [certificates.k8s.io], resources: [certificatesigningrequests], verbs: [get]}
  - {apiGroups: [authorization.k8s.io], resources: [subjectaccessreviews], verbs: [create]}
  - {apiGroups: [""], resources: [configmaps], resourceNames: [extension-apiserver-authentication], verbs: [get]}
  {{- end }}
  # All that an agent writes. admission.yaml confines each to its own.
  - apiGroups: [p4k.dev]
    resources: [p4nodestates, p4nodestates/status]
    verbs: [get, create, patch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata: {{- include "p4k.metadata" $agent | nindent 2 }}
rules:
  # Artifacts and releases.
  - apiGroups: [""]
    resources: [configmaps]
    verbs: [get, list, watch]
