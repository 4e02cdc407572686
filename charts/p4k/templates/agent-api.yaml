{{- /* How `p4k` and controllers find the agents and know them. What a caller may do there, RBAC decides. */}}
{{- $agent := list $ "agent" }}
{{- $api := .Values.agent.api }}
apiVersion: v1
kind: Service
metadata: {{- include "p4k.metadata" $agent | nindent 2 }}
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: {{- include "p4k.selector" $agent | nindent 4 }}
  ports:
    - {name: http, port: {{ .Values.agent.httpPort }}, protocol: TCP}
    {{- if $api.enabled }}
    - {name: api, port: {{ $api.port }}, protocol: TCP}
    {{- end }}
{{- if $api.enabled }}
{{- $authority := $api.caBundle }}
{{- if $api.tlsSecret }}
{{- $_ := required "agent.api.tlsSecret needs agent.api.caBundle" $authority }}
{{- else if dig "generateCertificate" true $api }}
{{- $data := (lookup "v1" "Secret" .Release.Namespace "p4k-agent").data }}
{{- if not $data }}
{{- $name := printf "p4k-agent.%s.svc" .Release.Namespace }}
{{- $key := genPrivateKey "ecdsa" }}
{{- $ca := genCAWithKey "p4k" 3650 (genPrivateKey "ecdsa") }}
{{- $leaf := genSignedCertWithKey $name (list "127.0.0.1") (list $name "localhost") 3650 $ca $key }}
{{- $data = dict "ca.crt" (b64enc $ca.Cert) "tls.crt" (b64enc $leaf.Cert) "tls.key" (b64enc $leaf.Key) }}
{{- end }}
{{- $authority = index $data "ca.crt" | b64dec }}
---
apiVersion: v1
kind: Secret
metadata: {{- include "p4k.metadata" $agent | nindent 2 }}
type: kubernetes.io/tls
data: {{ toJson $data }}
{{- end }}
{{- if $authority }}
---
apiVersion: v1
kind: ConfigMap
metadata: {{- include "p4k.metadata" $agent | nindent 2 }}
data:
  ca.crt: {{ toJson $authority }}
{{- end }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata: {{- include "p4k.metadata" (list $ "find-agents") | nindent 2 }}
rules:
  - apiGroups: [""]
    resources: [configmaps, endpoints]
    resourceNames: [p4k-agent]
    verbs: [get]
  - {apiGroups: [discovery.k8s.io], resources: [endpointslices], verbs: [list]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata: {{- include "p4k.metadata" (list $ "find-agents") | nindent 2 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: p4k-find-agents}
subjects:
  - {apiGroup: rbac.authorization.k8s.io, kind: Group, name: "system:authenticated"}
---
# A session is a CertificateSigningRequest that is never approved. It tells agents who holds a key, so that `p4k`
# need not send them a token.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata: {{- include "p4k.clusterMetadata" (list $ "open-sessions") | nindent 2 }}
rules:
  - {apiGroups: [certificates.k8s.io], resources: [certificatesigningrequests], verbs: [create]}
{{- with dig "sessionGroups" (list "system:authenticated") $api }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata: {{- include "p4k.clusterMetadata" (list $ "open-sessions") | nindent 2 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: p4k-open-sessions}
subjects:
  {{- range . }}
  - {apiGroup: rbac.authorization.k8s.io, kind: Group, name: {{ quote . }}}
  {{- end }}
{{- end }}
{{- end }}
