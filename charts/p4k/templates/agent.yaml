{{- $agent := list $ "agent" }}
{{- $api := .Values.agent.api }}
{{- $podNetwork := include "p4k.podNetwork" . }}
{{- $platform := include "p4k.platform" . | fromJson }}
{{- $confDir := .Values.cni.confDir | default $platform.confDir | default "/etc/cni/net.d" }}
{{- $binDir := .Values.cni.binDir | default $platform.binDir | default "/opt/cni/bin" }}
{{- /* The runtimes' default AppArmor profile forbids writing to /sys/fs/bpf. */}}
{{- $hasAppArmorField := semverCompare ">=1.30.0-0" (.Values.kubeVersion | default .Capabilities.KubeVersion.Version) }}
{{- $annotations := deepCopy (.Values.agent.podAnnotations | default dict) }}
{{- if not $hasAppArmorField }}
{{- $_ := set $annotations "container.apparmor.security.beta.kubernetes.io/agent" "unconfined" }}
{{- end }}
apiVersion: apps/v1
kind: DaemonSet
metadata: {{- include "p4k.metadata" $agent | nindent 2 }}
spec:
  selector:
    matchLabels: {{- include "p4k.selector" $agent | nindent 6 }}
  updateStrategy:
    type: RollingUpdate
    rollingUpdate:
      maxUnavailable: {{ .Values.agent.maxUnavailable }}
  template:
    metadata:
      labels: {{- include "p4k.labels" $agent | nindent 8 }}
      {{- with $annotations }}
      annotations: {{ toJson . }}
      {{- end }}
    spec:
      serviceAccountName: p4k-agent
      hostNetwork: true
      {{- include "p4k.placement" $agent | nindent 6 }}
      {{- if .Values.agent.affinity }}
      affinity: {{ toJson .Values.agent.affinity }}
      {{- else if $platform.virtualNodes }}
      affinity:
        nodeAffinity:
          requiredDuringSchedulingIgnoredDuringExecution:
            nodeSelectorTerms:
              - matchExpressions:
                  - {key: {{ $platform.virtualNodes.key }}, operator: NotIn, values: [{{ $platform.virtualNodes.value }}]}
      {{- end }}
      {{- if and (dig "mountBpffs" true .Values.agent) (not $platform.hasBpffs) }}
      # Only a privileged container's mounts reach the node, where the pins must outlive this pod.
      initContainers:
        - name: mount-bpffs
          {{- include "p4k.image" $agent | nindent 10 }}
          args: [mount-bpffs]
          resources: {{ toJson (.Values.agent.resources | default dict) }}
          securityContext: {privileged: true, runAsUser: 0, readOnlyRootFilesystem: true}
          volumeMounts:
            - {name: bpffs, mountPath: /sys/fs/bpf, mountPropagation: Bidirectional}
      {{- end }}
      containers:
        - name: agent
          {{- include "p4k.image" $agent | nindent 10 }}
          env:
            {{- include "p4k.environment" . | nindent 12 }}
            {{- include "p4k.hostAccess" . | nindent 12 }}
            - name: P4K_NODE_NAME
              valueFrom: {fieldRef: {fieldPath: spec.nodeName}}
            - name: NODE_IP
              valueFrom: {fieldRef: {fieldPath: status.hostIP}}
            - name: P4K_HTTP_ADDRESS
              value: "$(NODE_IP):{{ .Values.agent.httpPort }}"
            {{- if $api.enabled }}
            - name: P4K_API_PORT
              value: {{ $api.port | quote }}
            - name: P4K_API_TLS_DIR
              value: /etc/p4k/tls
            {{- end }}
            {{- if .Values.cni.enabled }}
            - name: P4K_CNI_CONF_DIR
              value: {{ $confDir | quote }}
            - name: P4K_CNI_BIN_DIR
              value: {{ $binDir | quote }}
            - name: P4K_CNI_KEEP_COPY
              value: {{ dig "keepCopy" true .Values.cni | quote }}
            - name: P4K_CNI_HOLD_ALL_AFTER_BOOT
              value: {{ include "p4k.startupTaint" . | empty | not | quote }}
            {{- else }}
            - name: P4K_CNI_REQUIRED
              value: {{ dig "required" true .Values.cni | quote }}
            {{- end }}
            {{- if $podNetwork }}
            - name: P4K_POD_NETWORK
              value: {{ $podNetwork }}
            - name: P4K_SYSCTL_DIR
              value: /run/sysctl
            {{- with .Values.podNetwork.mtu }}
            - name: P4K_POD_NETWORK_MTU
              value: {{ int64 . | quote }}
            {{- end }}
            {{- end }}
          ports:
            - {name: http, containerPort: {{ .Values.agent.httpPort }}, protocol: TCP}
            {{- if $api.enabled }}
            - {name: api, containerPort: {{ $api.port }}, protocol: TCP}
            {{- end }}
          {{- include "p4k.probes" . | nindent 10 }}
          resources: {{ toJson (.Values.agent.resources | default dict) }}
          securityContext:
            runAsUser: 0
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
              add:
                - BPF # load programs and make maps
                - PERFMON # the verifier's rules for privileged programs
                - NET_ADMIN # attach programs and change offloads
                - NET_RAW # capture frames, and send a controller's
                - SYS_ADMIN # enter pods' network namespaces, and find attached programs by id
                - NET_BROADCAST # hear of changes to interfaces inside pods
                - IPC_LOCK # map a ring on each CPU for the frames that go to a controller
                {{- if .Values.cni.enabled }}
                - DAC_OVERRIDE # use CNI folders that root does not own
                {{- end }}
            seccompProfile: {type: RuntimeDefault}
            seLinuxOptions: {type: spc_t}
            {{- if $hasAppArmorField }}
            appArmorProfile: {type: Unconfined}
            {{- end }}
          volumeMounts:
            - {name: bpffs, mountPath: /sys/fs/bpf, mountPropagation: HostToContainer}
            - {name: netns, mountPath: /var/run/netns, mountPropagation: HostToContainer, readOnly: true}
            - {name: run, mountPath: /run/p4k}
            {{- if $podNetwork }}
            - {name: sysctl, mountPath: /run/sysctl}
            {{- end }}
            {{- if $api.enabled }}
            - {name: tls, mountPath: /etc/p4k/tls, readOnly: true}
            {{- end }}
            {{- if .Values.cni.enabled }}
            - {name: cni-conf, mountPath: {{ $confDir | quote }}}
            - {name: cni-bin, mountPath: {{ $binDir | quote }}}
            {{- end }}
      volumes:
        - {name: bpffs, hostPath: {path: /sys/fs/bpf, type: Directory}}
        - {name: netns, hostPath: {path: /var/run/netns, type: DirectoryOrCreate}}
        - {name: run, hostPath: {path: /run/p4k, type: DirectoryOrCreate}}
        {{- if $podNetwork }}
        # A container's own /proc/sys is read-only.
        - {name: sysctl, hostPath: {path: /proc/sys/net, type: Directory}}
        {{- end }}
        {{- if $api.enabled }}
        # Optional, so that a certificate that is late holds up no pipeline.
        - {name: tls, secret: {secretName: {{ $api.tlsSecret | default "p4k-agent" | quote }}, optional: true}}
        {{- end }}
        {{- if .Values.cni.enabled }}
        - {name: cni-conf, hostPath: {path: {{ $confDir | quote }}, type: DirectoryOrCreate}}
        - {name: cni-bin, hostPath: {path: {{ $binDir | quote }}, type: DirectoryOrCreate}}
        {{- end }}
