# kind, k3s, rke2, microk8s, talos, gke, eks, aks or openshift; see docs/start/platforms.md. Empty suits kubeadm.
platform: ""
# The cluster's version, such as 1.28.0, for `helm template`. Empty means what Helm finds or assumes.
kubeVersion: ""

image:
  # Holds the images p4k-operator and p4k-agent, which the Containerfile builds.
  registry: localhost
  # Empty means the chart's appVersion.
  tag: ""
  pullPolicy: IfNotPresent
  # Names of Secrets in the release's namespace.
  pullSecrets: []

hostAccess:
  # The namespaces whose pipelines may use hostInterface and namespaceSelector. null means the release's namespace,
  # and [] none.
  namespaces: null

# What one namespace may use; 0 means no limit.
limits:
  pipelinesPerNamespace: 32
  # Kernel memory for maps, on each node.
  mapMiBPerNamespace: 1024

crds:
  # The CRDs upgrade with the chart. Uninstalling keeps them, and so keeps every pipeline and entry.
  install: true

rbac:
  # Lets Kubernetes' own admin and edit roles write pipelines and entries. Read docs/guides/security.md first.
  aggregateToEdit: false
  # ValidatingAdmissionPolicies that confine each agent to its own P4NodeState: Auto, Always or Never. Auto asks the
  # API server whether it has them, which `helm template` cannot.
  admissionPolicies: Auto

cni:
  # Holds each selected pod until its pipelines are attached. Without it, a pod's first packets pass unseen.
  enabled: true
  # The container runtime's CNI folders. Empty means the platform's, or /etc/cni/net.d and /opt/cni/bin.
  confDir: ""
  binDir: ""
  # Where the runtime reads no drop-in folder, keeps a copy of the primary CNI's configuration in front of it, so
  # that the plugin stays in effect through a rewrite. Turn it off if the runtime loads every file of confDir.
  keepCopy: true
  # While this is true and `enabled` is false, no pipeline that selects pods is Ready.
  required: true

podNetwork:
  # Makes p4k the cluster's only CNI, with Services and NetworkPolicy. Read docs/guides/pod-network.md first.
  enabled: false
  # The API server as HOST:PORT, since its Service works only once the network runs.
  apiServer: ""
  # Routed needs nodes on one link, or routers that know their podCIDRs. VXLAN needs UDP port 4789 between nodes.
  mode: Routed
  # The interfaces that lead to other nodes and to the outside, each as a port's hostInterface.
  interfaces: [$(nodeIP), $(defaultRoute)]
  # 0 takes the MTU of the interface that has the node's address.
  mtu: 0
  # A ConfigMap in the release's namespace with your own fork of the files in p4k-network-source.
  sourceConfigMap: ""
  # Health checks and metrics of the operator, which then runs on the host's network.
  operatorPort: 9465
  # What each node's tables hold. Nodes, pods, servicePorts and endpoints count those of the whole cluster.
  limits: {connections: 131072, nodes: 5000, pods: 65536, servicePorts: 16384, endpoints: 65536, policyRules: 65536}

startupTaint:
  # Removes this taint from each node once its CNI plugin holds new pods; register nodes with it. After a reboot,
  # which brings no taint back, the plugin holds the pods of every namespace until the agent has started.
  enabled: false
  key: p4k.dev/agent-not-ready

log:
  # A level, or a tracing filter such as "info,p4k_node_agent=debug".
  level: info
  # text or json
  format: text

operator:
  replicas: 2
  # How many programs compile at once, and what each may use. Leave room for them in the memory limit.
  compile: {jobs: 2, timeoutSeconds: 120, memoryMiB: 1024}
  priorityClassName: system-cluster-critical
  resources:
    requests: {cpu: 50m, memory: 128Mi}
    limits: {memory: 2560Mi}
  nodeSelector: {kubernetes.io/os: linux}
  tolerations: []
  # Empty spreads the replicas over nodes.
  affinity: {}
  podAnnotations: {}

agent:
  # Health checks and metrics, on each node's own address.
  httpPort: 9464
  # What `p4k` and P4Runtime controllers talk to, on each node's own address.
  api:
    enabled: true
    port: 9559
    # A kubernetes.io/tls Secret for the name p4k-agent.NAMESPACE.svc, and its authority in PEM. Without them the
    # chart makes a certificate, and keeps it across upgrades where Helm can look it up (Argo CD cannot).
    tlsSecret: ""
    caBundle: ""
    # The groups that may use `p4k` with a token, for which they get the right to create CertificateSigningRequests.
    # What they may then do, their rights on P4Pipelines decide. On GKE, the default includes every Google account.
    sessionGroups: ["system:authenticated"]
    # false leaves out the Secret and the ConfigMap p4k-agent, for you to make, so that a manifest holds no key.
    generateCertificate: true
  # Mounts a BPF file system on nodes that have none, from a privileged init container.
  mountBpffs: true
  # How many agents an upgrade restarts at once. Packets flow meanwhile.
  maxUnavailable: 25%
  priorityClassName: system-node-critical
  # No memory limit: the kernel charges every pipeline's maps to the agent.
  resources:
    requests: {cpu: 20m, memory: 64Mi}
  nodeSelector: {kubernetes.io/os: linux}
  tolerations: [{operator: Exists}]
  affinity: {}
  podAnnotations: {}

monitoring:
  # These two need the Prometheus Operator's CRDs.
  serviceMonitor: false
  alerts: false
  # A ConfigMap for Grafana's dashboard sidecar.
  dashboard: false
  # Added to all three, for the selectors of Prometheus and Grafana.
  labels: {}

uninstall:
  # Detaches every pipeline and removes the CNI plugin from each node before the agents go.
  cleanNodes: true
  # Puts that Job in the output of `helm template` too, for a tool that honours Helm's pre-delete hooks.
  alwaysRender: false
  # How long to wait for the nodes.
  timeoutSeconds: 120
