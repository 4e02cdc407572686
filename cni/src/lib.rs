//! The chained CNI plugin that holds a pod until its pipelines are attached.
