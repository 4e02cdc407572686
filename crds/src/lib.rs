//! The Kubernetes resources of p4k.
