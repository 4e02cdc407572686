# What each `platform` changes. docs/start/platforms.md says where each fact comes from, and which were tested.
#
#   confDir, binDir   The container runtime's CNI folders, where they are not /etc/cni/net.d and /opt/cni/bin.
#   hasBpffs          Every node mounts a BPF file system itself.
#   needsQuota        Pods of a critical priority class need a ResourceQuota, outside kube-system.
#   needsScc          Pods need OpenShift's SecurityContextConstraints.
#   virtualNodes      The label of nodes that run no DaemonSet.
kind: {}
k3s:
  confDir: /var/lib/rancher/k3s/agent/etc/cni/net.d
  binDir: /var/lib/rancher/k3s/data/cni
rke2: {}
microk8s:
  confDir: /var/snap/microk8s/current/args/cni-network
  binDir: /var/snap/microk8s/current/opt/cni/bin
talos:
  hasBpffs: true
gke:
  binDir: /home/kubernetes/bin
  needsQuota: true
eks:
  virtualNodes: {key: eks.amazonaws.com/compute-type, value: fargate}
aks:
  virtualNodes: {key: type, value: virtual-kubelet}
openshift:
  confDir: /etc/kubernetes/cni/net.d
  binDir: /var/lib/cni/bin
  needsScc: true
