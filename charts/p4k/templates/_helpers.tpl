{{/*
Names are fixed, not taken from the release: a cluster has one p4k, and the CNI plugin knows p4k's own pods by
the prefix "p4k-". Templates with a component take (list $ "agent").
*/}}

{{- define "p4k.selector" -}}
app.kubernetes.io/name: p4k
app.kubernetes.io/component: {{ index . 1 }}
{{- end }}

{{- define "p4k.labels" -}}
{{- $root := index . 0 -}}
{{ include "p4k.selector" . }}
app.kubernetes.io/instance: {{ $root.Release.Name | quote }}
app.kubernetes.io/version: {{ $root.Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ $root.Release.Service }}
{{- end }}

{{- define "p4k.clusterMetadata" -}}
name: p4k-{{ index . 1 }}
labels: {{- include "p4k.labels" . | nindent 2 }}
{{- if eq (index . 1) "uninstall" }}
annotations:
  helm.sh/hook: pre-delete
  helm.sh/hook-delete-policy: before-hook-creation,hook-succeeded
{{- end }}
{{- end }}

{{- define "p4k.metadata" -}}
namespace: {{ (index . 0).Release.Namespace | quote }}
{{ include "p4k.clusterMetadata" . }}
{{- end }}

{{/* A component's ServiceAccount, bound to the ClusterRole and the Role of its name. */}}
{{- define "p4k.account" -}}
{{- $namespace := (index . 0).Release.Namespace | quote -}}
apiVersion: v1
kind: ServiceAccount
metadata: {{- include "p4k.metadata" . | nindent 2 }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata: {{- include "p4k.clusterMetadata" . | nindent 2 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: p4k-{{ index . 1 }}}
subjects:
  - {kind: ServiceAccount, namespace: {{ $namespace }}, name: p4k-{{ index . 1 }}}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata: {{- include "p4k.metadata" . | nindent 2 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: p4k-{{ index . 1 }}}
subjects:
  - {kind: ServiceAccount, namespace: {{ $namespace }}, name: p4k-{{ index . 1 }}}
{{- end }}

{{/* The resources that users write, as a YAML list. Takes (list $ SUFFIX), such as "/status". */}}
{{- define "p4k.resources" -}}
{{- $root := index . 0 -}}
{{- $suffix := index . 1 -}}
{{- $names := list -}}
{{- range $path, $_ := $root.Files.Glob "files/crds/*.yaml" -}}
{{- $spec := ($root.Files.Get $path | fromYaml).spec -}}
{{- if eq $spec.scope "Namespaced" -}}
{{- $names = append $names (print $spec.names.plural $suffix) -}}
{{- end -}}
{{- end -}}
[{{ join ", " $names }}]
{{- end }}

{{- define "p4k.image" -}}
{{- $root := index . 0 -}}
image: "{{ $root.Values.image.registry }}/p4k-{{ index . 1 }}:{{ $root.Values.image.tag | default $root.Chart.AppVersion }}"
imagePullPolicy: {{ $root.Values.image.pullPolicy }}
{{- end }}

{{/* The start-up taint's key, or nothing. `helm upgrade --reuse-values` leaves out values that are new. */}}
{{- define "p4k.startupTaint" -}}
{{- $taint := .Values.startupTaint | default dict -}}
{{- if $taint.enabled -}}
{{- if not .Values.cni.enabled -}}
{{- fail "startupTaint.enabled needs cni.enabled: without the plugin, no node would lose the taint" -}}
{{- end -}}
{{- $taint.key | default "p4k.dev/agent-not-ready" -}}
{{- end -}}
{{- end }}

{{/* Where a component's pods run, and how they get their image. */}}
{{- define "p4k.placement" -}}
{{- $root := index . 0 -}}
{{- $values := index $root.Values (index . 1) -}}
enableServiceLinks: false
priorityClassName: {{ $values.priorityClassName | quote }}
nodeSelector: {{ toJson ($values.nodeSelector | default dict) }}
{{- $tolerations := $values.tolerations | default list }}
{{- with include "p4k.startupTaint" $root }}
{{- $tolerations = append $tolerations (dict "key" . "operator" "Exists") }}
{{- end }}
{{- /* These pods make the pod network, so they cannot wait for it. */}}
{{- if and (include "p4k.podNetwork" $root) (ne (index . 1) "agent") }}
{{- range list "not-ready" "network-unavailable" }}
{{- $tolerations = append $tolerations (dict "key" (print "node.kubernetes.io/" .) "operator" "Exists" "effect" "NoSchedule") }}
{{- end }}
hostNetwork: true
{{- end }}
tolerations: {{ toJson $tolerations }}
{{- with $root.Values.image.pullSecrets }}
imagePullSecrets:
  {{- range . }}
  - name: {{ quote . }}
  {{- end }}
{{- end }}
{{- end }}

{{- define "p4k.environment" -}}
- name: P4K_NAMESPACE
  value: {{ .Release.Namespace | quote }}
- name: P4K_POD_NAME
  valueFrom: {fieldRef: {fieldPath: metadata.name}}
- name: P4K_LOG
  value: {{ .Values.log.level | quote }}
- name: P4K_LOG_FORMAT
  value: {{ .Values.log.format }}
{{- if include "p4k.podNetwork" . }}
{{- $address := .Values.podNetwork.apiServer }}
- name: KUBERNETES_SERVICE_HOST
  value: {{ regexReplaceAll ":[0-9]+$" $address "" | trimAll "[]" | quote }}
- name: KUBERNETES_SERVICE_PORT
  value: {{ regexFind "[0-9]+$" $address | quote }}
{{- end }}
{{- end }}

{{- define "p4k.hostAccess" -}}
{{- $namespaces := (.Values.hostAccess | default dict).namespaces -}}
- name: P4K_HOST_ACCESS_NAMESPACES
  value: {{ kindIs "slice" $namespaces | ternary (join "," $namespaces) .Release.Namespace | quote }}
{{- end }}

{{/* A failed liveness probe costs no packet, but a busy node must not be taken for a stuck process. */}}
{{- define "p4k.probes" -}}
readinessProbe:
  httpGet: {path: /readyz, port: http}
  periodSeconds: 2
  timeoutSeconds: 5
livenessProbe:
  httpGet: {path: /healthz, port: http}
  periodSeconds: 20
  timeoutSeconds: 10
  failureThreshold: 6
{{- end }}

{{- define "p4k.unprivileged" -}}
runAsNonRoot: true
runAsUser: 65532
runAsGroup: 65532
readOnlyRootFilesystem: true
allowPrivilegeEscalation: false
capabilities: {drop: [ALL]}
seccompProfile: {type: RuntimeDefault}
{{- end }}

{{/* The pod network's mode, or nothing. `helm upgrade --reuse-values` leaves out values that are new. */}}
{{- define "p4k.podNetwork" -}}
{{- $network := .Values.podNetwork | default dict -}}
{{- if $network.enabled -}}
{{- if not .Values.cni.enabled -}}
{{- fail "podNetwork.enabled needs cni.enabled" -}}
{{- end -}}
{{- if not $network.apiServer -}}
{{- fail "podNetwork.enabled needs podNetwork.apiServer, as HOST:PORT: the Service `kubernetes` works only once p4k runs" -}}
{{- end -}}
{{- $namespaces := (.Values.hostAccess | default dict).namespaces -}}
{{- if and (kindIs "slice" $namespaces) (not (has .Release.Namespace $namespaces)) -}}
{{- fail "podNetwork.enabled needs the release's namespace in hostAccess.namespaces" -}}
{{- end -}}
{{- lower $network.mode -}}
{{- end -}}
{{- end }}

{{/* What files/platforms.yaml says of the chosen platform, as JSON. */}}
{{- define "p4k.platform" -}}
{{- $platforms := .Files.Get "files/platforms.yaml" | fromYaml -}}
{{- get $platforms (.Values.platform | default "") | default dict | toJson -}}
{{- end }}

{{/* "true" under `helm install` and `helm upgrade`. `helm template` has no cluster, so it looks nothing up. */}}
{{- define "p4k.hasCluster" -}}
{{- if lookup "v1" "Namespace" "" "kube-system" }}true{{ end -}}
{{- end }}
