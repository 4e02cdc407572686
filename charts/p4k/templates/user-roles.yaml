apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: p4k-view
  labels:
    {{- include "p4k.labels" (list $ "view") | nindent 4 }}
    rbac.authorization.k8s.io/aggregate-to-view: "true"
rules:
  - apiGroups: [p4k.dev]
    resources: {{ include "p4k.resources" (list $ "") }}
    verbs: [get, list, watch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: p4k-edit
  labels:
    {{- include "p4k.labels" (list $ "edit") | nindent 4 }}
    rbac.authorization.k8s.io/aggregate-to-edit: {{ .Values.rbac.aggregateToEdit | quote }}
rules:
  - apiGroups: [p4k.dev]
    resources: {{ include "p4k.resources" (list $ "") }}
    verbs: [get, list, watch, create, update, patch, delete, deletecollection]
