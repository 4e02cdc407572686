{{- $monitoring := .Values.monitoring }}
{{- $metadata := include "p4k.metadata" (list $ "monitoring") | fromYaml }}
{{- $_ := merge $metadata.labels ($monitoring.labels | default dict) }}
apiVersion: v1
kind: Service
metadata: {{- include "p4k.metadata" (list $ "operator") | nindent 2 }}
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: {{- include "p4k.selector" (list $ "operator") | nindent 4 }}
  ports:
    - {name: http, port: 9464, protocol: TCP}
{{- if $monitoring.serviceMonitor }}
---
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata: {{ toJson $metadata }}
spec:
  selector:
    matchLabels: {app.kubernetes.io/name: p4k}
  endpoints:
    - port: http
      # A series' namespace is its pipeline's, not the agent's.
      honorLabels: true
      relabelings:
        - {action: replace, sourceLabels: [__meta_kubernetes_pod_node_name], targetLabel: node}
{{- end }}
{{- if $monitoring.alerts }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata: {{ toJson $metadata }}
spec: {{- .Files.Get "files/alerts.yaml" | nindent 2 }}
{{- end }}
{{- if $monitoring.dashboard }}
{{- $_ := set $metadata.labels "grafana_dashboard" "1" }}
---
apiVersion: v1
kind: ConfigMap
metadata: {{ toJson $metadata }}
data:
  p4k.json: {{ .Files.Get "files/dashboard.json" | toJson }}
{{- end }}
