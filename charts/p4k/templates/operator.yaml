{{- $operator := list $ "operator" }}
{{- $podNetwork := include "p4k.podNetwork" . }}
{{- $port := 9464 }}
{{- if $podNetwork }}{{ $port = .Values.podNetwork.operatorPort }}{{ end }}
apiVersion: apps/v1
kind: Deployment
metadata: {{- include "p4k.metadata" $operator | nindent 2 }}
spec:
  replicas: {{ .Values.operator.replicas }}
  {{- if $podNetwork }}
  # On the host's network a node has room for one replica, so the old ones must make way.
  strategy: {rollingUpdate: {maxSurge: 0, maxUnavailable: 100%}}
  {{- end }}
  selector:
    matchLabels: {{- include "p4k.selector" $operator | nindent 6 }}
  template:
    metadata:
      labels: {{- include "p4k.labels" $operator | nindent 8 }}
      {{- with .Values.operator.podAnnotations }}
      annotations: {{ toJson . }}
      {{- end }}
    spec:
      serviceAccountName: p4k-operator
      {{- include "p4k.placement" $operator | nindent 6 }}
      affinity:
        {{- if .Values.operator.affinity }}
        {{- toYaml .Values.operator.affinity | nindent 8 }}
        {{- else }}
        podAntiAffinity:
          preferredDuringSchedulingIgnoredDuringExecution:
            - weight: 100
              podAffinityTerm:
                topologyKey: kubernetes.io/hostname
                labelSelector:
                  matchLabels: {{- include "p4k.selector" $operator | nindent 20 }}
        {{- end }}
      securityContext: {fsGroup: 65532}
      containers:
        - name: operator
          {{- include "p4k.image" $operator | nindent 10 }}
          env:
            {{- include "p4k.environment" . | nindent 12 }}
            - name: P4K_HTTP_ADDRESS
              value: "[::]:{{ $port }}"
            {{- if $podNetwork }}
            - name: P4K_POD_NETWORK
              value: "true"
            {{- end }}
            {{- include "p4k.hostAccess" . | nindent 12 }}
            {{- with include "p4k.startupTaint" . }}
            - name: P4K_STARTUP_TAINT
              value: {{ quote . }}
            {{- end }}
            - name: P4K_MAX_PIPELINES_PER_NAMESPACE
              value: {{ int64 .Values.limits.pipelinesPerNamespace | quote }}
            - name: P4K_MAX_MAP_BYTES_PER_NAMESPACE
              value: {{ mul .Values.limits.mapMiBPerNamespace 1048576 | quote }}
            - name: P4K_COMPILE_JOBS
              value: {{ int64 .Values.operator.compile.jobs | quote }}
            - name: P4K_COMPILE_TIMEOUT_SECONDS
              value: {{ int64 .Values.operator.compile.timeoutSeconds | quote }}
            - name: P4K_COMPILE_MEMORY_BYTES
              value: {{ mul .Values.operator.compile.memoryMiB 1048576 | quote }}
          ports:
            - {name: http, containerPort: {{ $port }}, protocol: TCP}
          {{- include "p4k.probes" . | nindent 10 }}
          resources: {{ toJson (.Values.operator.resources | default dict) }}
          securityContext: {{- include "p4k.unprivileged" . | nindent 12 }}
          volumeMounts:
            - {name: tmp, mountPath: /tmp}
      volumes:
        - {name: tmp, emptyDir: {}}
