# Generated from the types in crds/; do not edit.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: tableentries.p4k.dev
spec:
  group: p4k.dev
  names:
    categories:
    - p4k
    kind: TableEntry
    plural: tableentries
    shortNames:
    - p4te
    singular: tableentry
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .spec.pipeline
      name: Pipeline
      type: string
    - jsonPath: .spec.table
      name: Table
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
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: >-
          Entries of one table. A change to the object takes effect on each node all at
          once.
        properties:
          spec:
            description: >-
              Entries of one table. A change to the object takes effect on each node all at
              once.
            properties:
              default:
                description: What runs when no entry matches, in place of the program's default action.
                properties:
                  action:
                    description: The action, by its full name or an unambiguous dotted suffix.
                    type: string
                  meter:
                    description: The rates of the table's direct meter on a miss.
                    properties:
                      committedBurst:
                        description: How many units may exceed the committed rate at once.
                        x-kubernetes-int-or-string: true
                      committedRate:
                        description: Traffic above this many units a second is yellow.
                        x-kubernetes-int-or-string: true
                      peakBurst:
                        description: >-
                          How many units may exceed the peak rate at once. The default is
                          `committedBurst`.
                        x-kubernetes-int-or-string: true
                      peakRate:
                        description: Traffic above this many units a second is red. The default is `committedRate`.
                        x-kubernetes-int-or-string: true
                    required:
                    - committedBurst
                    - committedRate
                    type: object
                    x-kubernetes-preserve-unknown-fields: true
                  params:
                    additionalProperties:
                      nullable: true
                      x-kubernetes-preserve-unknown-fields: true
                    description: A value for each of the action's parameters.
                    type: object
                required:
                - action
                type: object
                x-kubernetes-preserve-unknown-fields: true
              entries:
                description: "The entries: one, or thousands."
                items:
                  description: >-
                    An entry. Set `action`, or in a table with an action profile, `member` or
                    `group`.
                  properties:
                    action:
                      description: The action, by its full name or an unambiguous dotted suffix.
                      type: string
                    forEachEndpoint:
                      description: >-
                        Within `forEachService`, repeats this once for each endpoint, whose
                        `$(endpoint.…)` references it may use.
                      properties:
                        local:
                          description: "`true` takes only the endpoints on this node."
                          type: boolean
                        orTerminating:
                          description: "`true` takes the endpoints that are terminating but still serve, while none is ready."
                          type: boolean
                      type: object
                      x-kubernetes-preserve-unknown-fields: true
                    forEachHostPort:
                      description: >-
                        Repeats this once for each `hostPort` of each selected pod that is attached on
                        this node. It may use the `$(hostPort.…)` and `$(pod.…)` references.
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
                        namespaceSelector:
                          description: >-
                            The namespaces whose pods to take, in place of this one. Only the namespaces in
                            the chart's `hostAccess.namespaces` may use it.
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
                        ready:
                          description: "`true` takes only pods that are ready and not terminating. `false`, the default, takes pods in any state."
                          type: boolean
                      type: object
                      x-kubernetes-preserve-unknown-fields: true
                    forEachNode:
                      description: >-
                        Repeats this once for each selected node, whose `$(peer.…)` references it may
                        use.
                      properties:
                        excludeSelf:
                          description: "`true` leaves out the node that the entries are for."
                          type: boolean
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
                    forEachPod:
                      description: >-
                        Repeats this once for each selected pod of the namespace, whose `$(pod.ip)`,
                        `$(pod.ipv6)`, `$(pod.mac)` and `$(pod.port)` it may use. With `mac` or `port` it
                        covers the pods attached on each node, otherwise those of the whole cluster.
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
                        namespaceSelector:
                          description: >-
                            The namespaces whose pods to take, in place of this one. Only the namespaces in
                            the chart's `hostAccess.namespaces` may use it.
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
                        ready:
                          description: "`true` takes only pods that are ready and not terminating. `false`, the default, takes pods in any state."
                          type: boolean
                      type: object
                      x-kubernetes-preserve-unknown-fields: true
                    forEachPolicyRule:
                      description: >-
                        Repeats this once for each rule that NetworkPolicies give the pipeline's pods
                        on this node. It may use the `$(rule.…)` references. Only the namespaces in the
                        chart's `hostAccess.namespaces` may use it.
                      properties:
                        verdict:
                          description: "`Allow` takes a rule for everything that a pod may accept or open, even if no policy isolates it. `Deny` takes one for each direction in which a pod is isolated; give those a lower priority."
                          enum:
                          - Allow
                          - Deny
                          type: string
                      required:
                      - verdict
                      type: object
                      x-kubernetes-preserve-unknown-fields: true
                    forEachRoute:
                      description: >-
                        Repeats this once for each of the node's routes, whose `$(route.…)` references
                        it may use. Only the namespaces in the chart's `hostAccess.namespaces` may use it.
                      properties:
                        type:
                          description: "`Unicast`, the default, takes the main table's routes over this pipeline's host interfaces. `Local` takes the node's own addresses."
                          enum:
                          - Unicast
                          - Local
                          type: string
                      type: object
                      x-kubernetes-preserve-unknown-fields: true
                    forEachService:
                      description: >-
                        Repeats this once for each port of each selected Service, whose `$(service.…)`
                        references it may use.
                      properties:
                        ipFamily:
                          description: Takes only the Services that have a cluster IP of this family.
                          enum:
                          - IPv4
                          - IPv6
                          type: string
                        localTraffic:
                          description: "`true` takes only the Services whose external or internal traffic policy is `Local`."
                          type: boolean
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
                        namespaceSelector:
                          description: >-
                            The namespaces whose Services to take, in place of this one. Only the
                            namespaces in the chart's `hostAccess.namespaces` may use it.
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
                        per:
                          description: "`Port`, the default, repeats once for each port. `ExternalAddress` repeats once for each port and each external or load-balancer address, which is then `$(service.ip)` or `$(service.ipv6)`. `SourceRange` repeats once for each port and each of `loadBalancerSourceRanges`."
                          enum:
                          - Port
                          - ExternalAddress
                          - SourceRange
                          type: string
                      type: object
                      x-kubernetes-preserve-unknown-fields: true
                    group:
                      description: The id of the ActionProfile group to choose a member from, or `$(service.id)`.
                      x-kubernetes-int-or-string: true
                    idleTimeout:
                      description: >-
                        How long the entry may go without a hit before it is reported as idle, such as
                        `30s` or `500ms`. The table needs `psa_idle_timeout`.
                      type: string
                    match:
                      additionalProperties:
                        nullable: true
                        x-kubernetes-preserve-unknown-fields: true
                      description: "What each key must be: `value`, `value/prefix`, `value&&&mask`, `low..high` or `_`. A key that is left out matches anything, unless it is exact."
                      type: object
                    member:
                      description: The id of the ActionProfile member to run.
                      x-kubernetes-int-or-string: true
                    meter:
                      description: The rates of the table's direct meter for this entry.
                      properties:
                        committedBurst:
                          description: How many units may exceed the committed rate at once.
                          x-kubernetes-int-or-string: true
                        committedRate:
                          description: Traffic above this many units a second is yellow.
                          x-kubernetes-int-or-string: true
                        peakBurst:
                          description: >-
                            How many units may exceed the peak rate at once. The default is
                            `committedBurst`.
                          x-kubernetes-int-or-string: true
                        peakRate:
                          description: Traffic above this many units a second is red. The default is `committedRate`.
                          x-kubernetes-int-or-string: true
                      required:
                      - committedBurst
                      - committedRate
                      type: object
                      x-kubernetes-preserve-unknown-fields: true
                    params:
                      additionalProperties:
                        nullable: true
                        x-kubernetes-preserve-unknown-fields: true
                      description: A value for each of the action's parameters.
                      type: object
                    priority:
                      description: >-
                        Among matching entries the higher wins. The default is 0. Only tables with a
                        ternary, optional or range key use it.
                      x-kubernetes-int-or-string: true
                  type: object
                  x-kubernetes-preserve-unknown-fields: true
                type: array
              nodeSelector:
                description: The nodes that this applies on. Absent means every node that runs the pipeline.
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
              pipeline:
                description: The P4Pipeline to configure, in the same namespace.
                type: string
              table:
                description: The table, by its full name or an unambiguous dotted suffix.
                type: string
            required:
            - pipeline
            - table
            type: object
            x-kubernetes-preserve-unknown-fields: true
          status:
            default:
              observedGeneration: -1
            description: How far the object has taken effect.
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
              observedGeneration:
                default: -1
                description: >-
                  The generation that the conditions describe; -1 until the operator has seen the
                  object.
                format: int64
                type: integer
            type: object
        required:
        - spec
        type: object
    served: true
    storage: true
    subresources:
      status: {}
