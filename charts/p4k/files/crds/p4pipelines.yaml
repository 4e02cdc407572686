# Generated from the types in crds/; do not edit.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: p4pipelines.p4k.dev
spec:
  group: p4k.dev
  names:
    categories:
    - p4k
    kind: P4Pipeline
    plural: p4pipelines
    shortNames:
    - p4p
    singular: p4pipeline
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .status.nodes
      name: Nodes
      type: string
    - jsonPath: .status.revision
      name: Revision
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].status
      name: Ready
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].reason
      name: Reason
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].message
      name: Message
      priority: 1
      type: string
    - jsonPath: .status.pods
      name: Pods
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: A P4 program, and the ports that it runs on.
        properties:
          spec:
            description: A P4 program, and the ports that it runs on.
            properties:
              enforcement:
                description: "`Enforce`, the default, does what the program says. `Audit` runs the program with its counters and logs, reports what it would have dropped or changed, and passes each frame on as it came."
                enum:
                - Enforce
                - Audit
                type: string
              metrics:
                description: >-
                  What to export to Prometheus besides the packets, bytes and drops that every
                  pipeline has.
                properties:
                  counters:
                    description: The P4 counters to export, each by its name or a dotted suffix.
                    items:
                      type: string
                    type: array
                  maxSeries:
                    description: >-
                      How many cells of these counters each node exports at most. The default is 256,
                      and the limit 10,000.
                    x-kubernetes-int-or-string: true
                type: object
                x-kubernetes-preserve-unknown-fields: true
              mode:
                description: >-
                  Where the program runs. `Auto`, the default, takes TC on pod interfaces, and
                  native XDP on host interfaces that offer it.
                enum:
                - Auto
                - TC
                - XDP
                type: string
              nodeSelector:
                description: The nodes that run the pipeline. Absent means every node.
                properties:
                  matchExpressions:
                    description: Further requirements on labels.
                    items:
                      description: A requirement on one label.
                      properties:
                        key:
                          description: The label's key.
                          type: string
                        operator:
                          description: How the label relates to `values`.
                          enum:
                          - In
                          - NotIn
                          - Exists
                          - DoesNotExist
                          type: string
                        values:
                          description: One or more values for `In` and `NotIn`; none for the other operators.
                          items:
                            type: string
                          type: array
                      required:
                      - key
                      - operator
                      type: object
                      x-kubernetes-preserve-unknown-fields: true
                    type: array
                  matchLabels:
                    additionalProperties:
                      nullable: true
                      type: string
                    description: Labels that must have these values.
                    type: object
                type: object
                x-kubernetes-preserve-unknown-fields: true
              p4runtime:
                description: Access for a P4Runtime controller.
                properties:
                  enabled:
                    description: Lets a controller drive this pipeline through the agent on each node.
                    type: boolean
                required:
                - enabled
                type: object
                x-kubernetes-preserve-unknown-fields: true
              ports:
                description: The interfaces and links that the program receives from and sends to.
                items:
                  description: >-
                    A port. Set one of `podSelector`, `hostInterface` and `link`; a
                    `namespaceSelector` can replace `podSelector`.
                  properties:
                    hostInterface:
                      description: "Interfaces of the node: a name, a pattern with `*` such as `en*`, `$(defaultRoute)` for those that carry the default route, or `$(nodeIP)` for those that have the node's addresses. If it matches several, the first by name gets the port's `id`. Only the namespaces in the chart's `hostAccess.namespaces` may use it."
                      type: string
                    id:
                      description: >-
                        The port's number in the program. Without it, each interface gets a free number
                        from 1 up. With it, a `podSelector` must select at most one pod on each node.
                      x-kubernetes-int-or-string: true
                    link:
                      description: A port of another pipeline on the same node, which must link back to this one.
                      properties:
                        namespace:
                          description: The other pipeline's namespace. The default is this one's.
                          type: string
                        pipeline:
                          description: The other pipeline's name.
                          type: string
                        port:
                          description: The name of its port.
                          type: string
                      required:
                      - pipeline
                      - port
                      type: object
                      x-kubernetes-preserve-unknown-fields: true
                    name:
                      description: >-
                        Unique in the pipeline; entries refer to the port as `$(port.NAME)`. A port
                        named `cpu` gets the frames that the program sends to the CPU port.
                      type: string
                    namespaceSelector:
                      description: >-
                        The namespaces whose pods to attach to, in place of this one; without a
                        `podSelector`, all their pods. It makes this a platform pipeline, which runs between the
                        tenants' pipelines and the pod network. Only the namespaces in the chart's
                        `hostAccess.namespaces` may use it.
                      properties:
                        matchExpressions:
                          description: Further requirements on labels.
                          items:
                            description: A requirement on one label.
                            properties:
                              key:
                                description: The label's key.
                                type: string
                              operator:
                                description: How the label relates to `values`.
                                enum:
                                - In
                                - NotIn
                                - Exists
                                - DoesNotExist
                                type: string
                              values:
                                description: One or more values for `In` and `NotIn`; none for the other operators.
                                items:
                                  type: string
                                type: array
                            required:
                            - key
                            - operator
                            type: object
                            x-kubernetes-preserve-unknown-fields: true
                          type: array
                        matchLabels:
                          additionalProperties:
                            nullable: true
                            type: string
                          description: Labels that must have these values.
                          type: object
                      type: object
                      x-kubernetes-preserve-unknown-fields: true
                    offloads:
                      description: >-
                        Checksum and segmentation offloads. `Auto`, the default, turns them off only
                        for XDP; `Keep` never does and `Disable` always does. With any of them, the program
                        sees frames as they are on the wire.
                      enum:
                      - Auto
                      - Keep
                      - Disable
                      type: string
                    podInterface:
                      description: >-
                        The one interface of each selected pod to attach to, such as `net1`. Absent
                        means all of them.
                      type: string
                    podSelector:
                      description: >-
                        The pods to attach to, in this namespace or in those of `namespaceSelector`.
                        Host-network pods and p4k's own are never selected. A pod that several ports select
                        belongs to the first.
                      properties:
                        matchExpressions:
                          description: Further requirements on labels.
                          items:
                            description: A requirement on one label.
                            properties:
                              key:
                                description: The label's key.
                                type: string
                              operator:
                                description: How the label relates to `values`.
                                enum:
                                - In
                                - NotIn
                                - Exists
                                - DoesNotExist
                                type: string
                              values:
                                description: One or more values for `In` and `NotIn`; none for the other operators.
                                items:
                                  type: string
                                type: array
                            required:
                            - key
                            - operator
                            type: object
                            x-kubernetes-preserve-unknown-fields: true
                          type: array
                        matchLabels:
                          additionalProperties:
                            nullable: true
                            type: string
                          description: Labels that must have these values.
                          type: object
                      type: object
                      x-kubernetes-preserve-unknown-fields: true
                    traffic:
                      description: "`FromPort` runs the program on what arrives from the port. `Both` adds what the node sends towards it. The default is `Both` for pods and `FromPort` for host interfaces."
                      enum:
                      - FromPort
                      - Both
                      type: string
                  required:
                  - name
                  type: object
                  x-kubernetes-preserve-unknown-fields: true
                type: array
              priority:
                description: >-
                  The order among pipelines on one interface, lowest first; ties go by namespace
                  and name. The default is 0.
                x-kubernetes-int-or-string: true
              rollout:
                description: How a change moves across nodes. Absent means all nodes at once.
                properties:
                  maxUnavailable:
                    description: "How many nodes may be changing at once: a number, or a percentage of the selected nodes such as `25%`, rounded down to no less than one. The rollout halts at the first node that fails."
                    x-kubernetes-int-or-string: true
                required:
                - maxUnavailable
                type: object
                x-kubernetes-preserve-unknown-fields: true
              source:
                description: The program. Set `inline` or `configMap`, or outside a cluster `file`.
                properties:
                  configMap:
                    description: >-
                      A ConfigMap in the same namespace that holds the program. Its other keys are
                      the include files.
                    properties:
                      main:
                        description: >-
                          The key of the main file. It may be left out if only one key ends in `.p4`, or
                          one is `main.p4`.
                        type: string
                      name:
                        description: The ConfigMap's name.
                        type: string
                    required:
                    - name
                    type: object
                    x-kubernetes-preserve-unknown-fields: true
                  defines:
                    additionalProperties:
                      nullable: true
                      x-kubernetes-preserve-unknown-fields: true
                    description: Preprocessor macros, as `-D NAME=VALUE` defines them.
                    type: object
                  file:
                    description: >-
                      The path of the program, from the manifest's folder. Only `p4k run` and the
                      other commands that read manifests from disk can use it; a cluster refuses it.
                    type: string
                  inline:
                    description: The program's text.
                    type: string
                type: object
                x-kubernetes-preserve-unknown-fields: true
              xdp2tc:
                description: >-
                  How XDP hands a frame to TC for replication. `Auto`, the default, takes the
                  best way that the kernel has.
                enum:
                - Auto
                - Meta
                - Head
                - CpuMap
                type: string
            required:
            - source
            type: object
            x-kubernetes-preserve-unknown-fields: true
          status:
            default:
              observedGeneration: -1
            description: How far the pipeline has taken effect.
            properties:
              conditions:
                description: "`Ready` is true when this generation is in effect on every selected, ready node. `Reconciling` is true while it is being applied. `Stalled` is true when something must be changed, and its message says what and where."
                items:
                  description: One aspect of the status.
                  properties:
                    lastTransitionTime:
                      description: When `status` last changed, as RFC 3339 text.
                      type: string
                    message:
                      description: The cause, for people to read.
                      type: string
                    observedGeneration:
                      description: The generation that the condition describes.
                      format: int64
                      type: integer
                    reason:
                      description: The cause, as one word for programs to read.
                      type: string
                    status:
                      description: "`True` or `False`."
                      type: string
                    type:
                      description: "`Ready`, `Reconciling` or `Stalled`."
                      type: string
                  type: object
                type: array
              nodes:
                description: How many of the selected, ready nodes run `revision`, such as `2/3`.
                type: string
              observedGeneration:
                default: -1
                description: >-
                  The generation that the conditions describe; -1 until the operator has seen the
                  object.
                format: int64
                type: integer
              pods:
                description: The pods covered and the pods selected, such as `11/12`.
                type: string
              podsCovered:
                description: >-
                  How many of those pods have the pipeline on every interface that the ports ask
                  for.
                format: int64
                type: integer
              podsSelected:
                description: How many running pods the ports select, on the ready nodes that report them.
                format: int64
                type: integer
              revision:
                description: Identifies the compiled program and ports that nodes are told to run.
                type: string
            type: object
        required:
        - spec
        type: object
    served: true
    storage: true
    subresources:
      status: {}
