{{- /* An agent cannot tell an uninstall from a restart, so this Job cleans the nodes. It exists only then. */ -}}
{{- /* Only Helm knows that it is a hook: kubectl would run it at once, so `helm template` leaves it out. */ -}}
{{- if and .Values.uninstall.cleanNodes (or .Values.uninstall.alwaysRender (include "p4k.hasCluster" .)) }}
{{- $uninstall := list $ "uninstall" }}
{{ include "p4k.account" $uninstall }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata: {{- include "p4k.clusterMetadata" $uninstall | nindent 2 }}
rules:
  - apiGroups: [""]
    resources: [nodes]
    verbs: [list]
  - apiGroups: [p4k.dev]
    resources: [p4nodestates]
    verbs: [list, deletecollection]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata: {{- include "p4k.metadata" $uninstall | nindent 2 }}
rules:
  - apiGroups: [apps]
    resources: [daemonsets, deployments]
    resourceNames: [p4k-agent, p4k-operator]
    verbs: [get, patch]
  - apiGroups: [""]
    resources: [pods]
    verbs: [list, create, deletecollection]
  - apiGroups: [""]
    resources: [configmaps]
    verbs: [deletecollection]
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    resourceNames: [p4k-operator]
    verbs: [delete]
---
apiVersion: batch/v1
kind: Job
metadata:
  {{- include "p4k.metadata" $uninstall | nindent 2 }}
    helm.sh/hook-weight: "1"
spec:
  backoffLimit: 1
  template:
    metadata:
      labels: {{- include "p4k.labels" $uninstall | nindent 8 }}
    spec:
      serviceAccountName: p4k-uninstall
      restartPolicy: Never
      {{- include "p4k.placement" (list $ "operator") | nindent 6 }}
      securityContext: {fsGroup: 65532}
      containers:
        - name: uninstall
          {{- include "p4k.image" (list $ "operator") | nindent 10 }}
          args: [uninstall, "--timeout-seconds={{ .Values.uninstall.timeoutSeconds }}"]
          env: {{- include "p4k.environment" . | nindent 12 }}
          resources:
            requests: {cpu: 10m, memory: 32Mi}
          securityContext: {{- include "p4k.unprivileged" . | nindent 12 }}
{{- end }}
