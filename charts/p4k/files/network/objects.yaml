{{- /* The pod network's resources. The chart renders them into a ConfigMap, and the operator applies them. */}}
{{- $network := .Values.podNetwork }}
{{- $isVxlan := eq $network.mode "VXLAN" }}
{{- $source := $network.sourceConfigMap | default "p4k-network-source" }}
{{- /* In a field of 128 bits, `::` goes before an IPv4 address. References of IPv6 end in `v6`. */}}
{{- $ipv4 := dict "name" "ipv4" "family" "IPv4" "is" false "pad" "::" "v" "" "all" "::/96" }}
{{- $ipv6 := dict "name" "ipv6" "family" "IPv6" "is" true "pad" "" "v" "v6" "all" "::/0" }}
{{- $families := list $ipv4 $ipv6 }}
{{- $pods := "namespaceSelector: {}" }}
{{- /* kube-proxy, too, leaves alone the Services that have one of these labels. */}}
{{- $services := "namespaceSelector: {}, matchExpressions: [{key: service.kubernetes.io/service-proxy-name, operator: DoesNotExist}, {key: service.kubernetes.io/headless, operator: DoesNotExist}]" }}
{{- $limits := $network.limits }}
kind: P4Pipeline
metadata: {name: p4k-network}
spec:
  source:
    configMap: {name: {{ $source }}, main: main.p4}
    defines:
      MAX_CONNECTIONS: "{{ int64 $limits.connections }}"
      MAX_DATAGRAMS: "8192"
      MAX_ENDPOINTS: "{{ int64 $limits.endpoints }}"
      MAX_NODES: "{{ int64 $limits.nodes }}"
      MAX_PODS: "{{ int64 $limits.pods }}"
      MAX_POLICY_RULES: "{{ int64 $limits.policyRules }}"
      MAX_SERVICES: "{{ int64 $limits.servicePorts }}"
      {{- if $isVxlan }}
      VXLAN_PORT: "4789"
      {{- end }}
  mode: TC
  # Sending a frame ends the chain, so every other platform pipeline must come first.
  priority: 2147483647
  metrics: {counters: [refused]}
  ports:
    - {name: node, id: 1, hostInterface: p4k_net}
    - {name: loopback, id: 2, hostInterface: lo, traffic: Both}
    {{- range $index, $interface := $network.interfaces }}
    - {name: uplink{{ $index }}, hostInterface: {{ quote $interface }}, traffic: Both}
    {{- end }}
    - {name: pods, namespaceSelector: {}, podInterface: eth0}
---
kind: TableEntry
metadata: {name: p4k-network-uplinks}
spec:
  pipeline: p4k-network
  table: uplinks
  entries:
    - {forEachRoute: {}, match: {port: $(route.port)}, action: uplink}
---
kind: TableEntry
metadata: {name: p4k-network-senders}
spec:
  pipeline: p4k-network
  table: senders
  entries:
    {{- range $families }}
    - forEachPod: { {{ $pods }} }
      match: {port: $(pod.port), is_ipv6: {{ .is }}, ip: "{{ .pad }}$(pod.ip{{ .v }})"}
      action: NoAction
    {{- end }}
---
kind: TableEntry
metadata: {name: p4k-network-gateways}
spec:
  pipeline: p4k-network
  table: gateways
  entries:
    {{- range $families }}
    - {match: {is_ipv6: {{ .is }}}, action: set_gateway, params: {ip: "{{ .pad }}$(node.gateway{{ .v }})"}}
    {{- end }}
---
# Of entries with the same prefix, the first counts.
kind: TableEntry
metadata: {name: p4k-network-places}
spec:
  pipeline: p4k-network
  table: places.addresses
  entries:
    {{- range $families }}
    - forEachRoute: {type: Local}
      match: {is_ipv6: {{ .is }}, ip: "{{ .pad }}$(route.cidr{{ .v }})"}
      action: this_node
    - forEachPod: { {{ $pods }} }
      match: {is_ipv6: {{ .is }}, ip: "{{ .pad }}$(pod.ip{{ .v }})"}
      action: local_pod
      params: {port: $(pod.port), mac: $(pod.mac), identity: $(pod.identity)}
    - match: {is_ipv6: {{ .is }}, ip: "{{ .pad }}$(node.podCIDR{{ .v }})"}
      action: no_pod
    - forEachNode: {excludeSelf: true}
      match: {is_ipv6: {{ .is }}, ip: "{{ .pad }}$(peer.podCIDR{{ .v }})"}
      action: remote_pod
    - forEachNode: {excludeSelf: true}
      match: {is_ipv6: {{ .is }}, ip: "{{ .pad }}$(peer.ip{{ .v }})"}
      action: other_node
      params: {source: "{{ .pad }}$(node.ip{{ .v }})"}
    - forEachRoute: {}
      match: {is_ipv6: {{ .is }}, ip: "{{ .pad }}$(route.cidr{{ .v }})"}
      action: elsewhere
      params: {source: "{{ .pad }}$(route.source{{ .v }})"}
    {{- end }}
---
# Cluster IPs come first, so that no Service can take one as an external address.
kind: TableEntry
metadata: {name: p4k-network-services}
spec:
  pipeline: p4k-network
  table: services.addresses
  entries:
    {{- range $families }}
    {{- $match := printf "{is_ipv6: %t, protocol: $(service.protocol), port: $(service.port), ip: '%s$(service.ip%s)'}" .is .pad .v }}
    - forEachService: { {{ $services }}, ipFamily: {{ .family }} }
      match: {{ $match }}
      action: cluster_ip
      params: {id: $(service.id), affinity: $(service.affinitySeconds), local: $(service.isInternalLocal)}
    - forEachService: { {{ $services }}, ipFamily: {{ .family }}, per: ExternalAddress }
      match: {{ $match }}
      action: external
      params:
        id: $(service.id)
        affinity: $(service.affinitySeconds)
        local: $(service.isExternalLocal)
        restricted: $(service.isRestricted)
    {{- end }}
---
kind: TableEntry
metadata: {name: p4k-network-node-addresses}
spec:
  pipeline: p4k-network
  table: node_addresses
  entries:
    {{- range $families }}
    - {forEachRoute: {type: Local}, match: {is_ipv6: {{ .is }}, ip: "{{ .pad }}$(route.cidr{{ .v }})"}, action: NoAction}
    {{- end }}
---
kind: TableEntry
metadata: {name: p4k-network-node-ports}
spec:
  pipeline: p4k-network
  table: node_ports
  entries:
    {{- range $families }}
    - forEachService: { {{ $services }}, ipFamily: {{ .family }} }
      match: {is_ipv6: {{ .is }}, protocol: $(service.protocol), port: $(service.nodePort), ip: "{{ .all }}"}
      action: external
      params:
        id: $(service.id)
        affinity: $(service.affinitySeconds)
        local: $(service.isExternalLocal)
        restricted: false
    - forEachHostPort: { {{ $pods }} }
      match:
        is_ipv6: {{ .is }}
        protocol: $(hostPort.protocol)
        port: $(hostPort.port)
        ip: "{{ .pad }}$(hostPort.cidr{{ .v }})"
      action: host_port
      params: {ip: "{{ .pad }}$(pod.ip{{ .v }})", port: $(hostPort.containerPort)}
    {{- end }}
---
kind: TableEntry
metadata: {name: p4k-network-source-ranges}
spec:
  pipeline: p4k-network
  table: source_ranges
  entries:
    {{- range $families }}
    - forEachService: { {{ $services }}, per: SourceRange }
      match: {service: $(service.id), is_ipv6: {{ .is }}, ip: "{{ .pad }}$(service.sourceRange{{ .v }})"}
      action: NoAction
    {{- end }}
---
kind: TableEntry
metadata: {name: p4k-network-endpoints}
spec:
  pipeline: p4k-network
  table: services.endpoints
  entries:
    {{- range $family := $families }}
    {{- range $local := list false true }}
    - forEachService: { {{ $services }}, ipFamily: {{ $family.family }}, localTraffic: {{ $local }} }
      forEachEndpoint: {local: {{ $local }}, orTerminating: true}
      match:
        service: $(service.id)
        is_ipv6: {{ $family.is }}
        ip: "{{ $family.pad }}$(endpoint.ip{{ $family.v }})"
        port: $(endpoint.port)
      action: serves
      params: {local: $(endpoint.isLocal)}
    {{- end }}
    {{- end }}
{{- range $family := $families }}
{{- range $local := list false true }}
{{- $control := print ($local | ternary "local_" "") $family.name }}
{{- $each := printf "{%s, ipFamily: %s, localTraffic: %t}" $services $family.family $local }}
---
kind: ActionProfile
metadata: {name: p4k-network-groups-{{ replace "_" "-" $control }}}
spec:
  pipeline: p4k-network
  profile: {{ $control }}.groups
  groups:
    - forEachService: {{ $each }}
      id: $(service.id)
      members:
        - forEachEndpoint: {local: {{ $local }}, orTerminating: true}
          action: choose
          params: {ip: "{{ $family.pad }}$(endpoint.ip{{ $family.v }})", port: $(endpoint.port)}
---
kind: TableEntry
metadata: {name: p4k-network-choice-{{ replace "_" "-" $control }}}
spec:
  pipeline: p4k-network
  table: {{ $control }}.choice
  entries:
    - {forEachService: {{ $each }}, match: {service: $(service.id)}, group: $(service.id)}
{{- end }}
{{- end }}
---
kind: TableEntry
metadata: {name: p4k-network-identities}
spec:
  pipeline: p4k-network
  table: identities
  entries:
    {{- range $families }}
    - forEachPod: { {{ $pods }} }
      match: {is_ipv6: {{ .is }}, peer_ip: "{{ .pad }}$(pod.ip{{ .v }})"}
      action: pod
      params: {identity: $(pod.identity)}
    {{- end }}
---
# The rules that deny only name the policy for `p4k trace`, so they come last and are the first to lack room.
kind: TableEntry
metadata: {name: p4k-network-policy}
spec:
  pipeline: p4k-network
  table: rules
  entries:
    {{- range $verdict := list "Allow" "Deny" }}
    {{- range $families }}
    - forEachPolicyRule: {verdict: {{ $verdict }}}
      match:
        subject: $(rule.subject)
        is_egress: $(rule.isEgress)
        is_ipv6: {{ .is }}
        peer: $(rule.peer)
        peer_ip: "{{ .pad }}$(rule.cidr{{ .v }})"
        protocol: $(rule.protocol)
        port: $(rule.ports)
      priority: {{ eq $verdict "Allow" | ternary 2 1 }}
      action: {{ lower $verdict }}
    {{- end }}
    {{- end }}
{{- if $isVxlan }}
---
kind: P4Pipeline
metadata: {name: p4k-tunnel}
spec:
  source:
    configMap: {name: {{ $source }}, main: tunnel.p4}
    defines: {MAX_NODES: "{{ int64 $limits.nodes }}", VXLAN_PORT: "4789"}
  mode: TC
  ports:
    - {name: uplink, hostInterface: $(nodeIP), traffic: Both}
---
kind: TableEntry
metadata: {name: p4k-tunnel-remotes}
spec:
  pipeline: p4k-tunnel
  table: remotes
  entries:
    {{- range $families }}
    - forEachNode: {excludeSelf: true}
      match: {is_ipv6: {{ .is }}, dst: "{{ .pad }}$(peer.podCIDR{{ .v }})"}
      action: encapsulate
      params: {local: "{{ .pad }}$(node.ip{{ .v }})", remote: "{{ .pad }}$(peer.ip{{ .v }})"}
    {{- end }}
---
kind: TableEntry
metadata: {name: p4k-tunnel-peers}
spec:
  pipeline: p4k-tunnel
  table: peers
  entries:
    {{- range $families }}
    - forEachNode: {excludeSelf: true}
      match: {is_ipv6: {{ .is }}, src: "{{ .pad }}$(peer.ip{{ .v }})", dst: "{{ .pad }}$(node.ip{{ .v }})"}
      action: decapsulate
    {{- end }}
{{- end }}
