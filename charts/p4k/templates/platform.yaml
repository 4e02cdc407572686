{{- $platform := include "p4k.platform" . | fromJson }}
{{- if $platform.needsQuota }}
---
apiVersion: v1
kind: ResourceQuota
metadata: {{- include "p4k.metadata" (list $ "critical-pods") | nindent 2 }}
spec:
  # It must exist, and need not limit anything.
  hard: {pods: 1G}
  scopeSelector:
    matchExpressions:
      - {scopeName: PriorityClass, operator: In, values: [system-node-critical, system-cluster-critical]}
{{- end }}
{{- if $platform.needsScc }}
{{- /* The operator has a fixed user id, and is on the host's network where p4k is the pod network. */}}
{{- $operator := include "p4k.podNetwork" . | empty | ternary "nonroot-v2" "privileged" }}
{{- range $account, $constraints := dict "agent" "privileged" "operator" $operator "uninstall" $operator }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata: {{- include "p4k.metadata" (list $ (print $account "-scc")) | nindent 2 }}
rules:
  - apiGroups: [security.openshift.io]
    resources: [securitycontextconstraints]
    resourceNames: [{{ $constraints }}]
    verbs: [use]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata: {{- include "p4k.metadata" (list $ (print $account "-scc")) | nindent 2 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: p4k-{{ $account }}-scc}
subjects:
  - {kind: ServiceAccount, namespace: {{ $.Release.Namespace | quote }}, name: p4k-{{ $account }}}
{{- end }}
{{- end }}
