# Generated from the types in crds/; do not edit.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: actionprofiles.p4k.dev
spec:
  group: p4k.dev
  names:
    categories:
    - p4k
    kind: ActionProfile
    plural: actionprofiles
    shortNames:
    - p4ap
    singular: actionprofile
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .spec.pipeline
      name: Pipeline
      type: string
    - jsonPath: .spec.profile
      name: Profile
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
        description: Members of an action profile, and groups of an action selector.
        properties:
          spec:
            description: Members of an action profile, and groups of an action selector.
            properties:
              groups:
                description: Sets of members that the selector chooses from.
                items:
                  description: A group. One with no members runs the table's empty-group action.
                  properties:
                    forEachService:
                      description: >-
                        Makes one group for each port of each selected Service. Its id must be
                        `$(service.id)`, and its members may use `forEachEndpoint`.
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
                    id:
                      description: The group's id, from 0 to 2147483647, or `$(service.id)`.
                      x-kubernetes-int-or-string: true
                    members:
                      description: Its members.
                      items:
                        description: A member of the group. Set `member` or `action`.
                        properties:
                          action:
                            description: An action for this group alone, which needs no id.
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
                          member:
                            description: The id of a member.
                            x-kubernetes-int-or-string: true
                          params:
                            additionalProperties:
                              nullable: true
                              x-kubernetes-preserve-unknown-fields: true
                            description: A value for each of the action's parameters.
                            type: object
                          weight:
                            description: Its share of the group's flows, from 1 to 65535. The default is 1.
                            x-kubernetes-int-or-string: true
                        type: object
                        x-kubernetes-preserve-unknown-fields: true
                      type: array
                  required:
                  - id
                  type: object
                  x-kubernetes-preserve-unknown-fields: true
                type: array
              members:
                description: Actions that entries and groups refer to by id.
                items:
                  description: An action with its parameters.
                  properties:
                    action:
                      description: The action, by its full name or an unambiguous dotted suffix.
                      type: string
                    id:
                      description: The member's id, from 0 to 2147483647.
                      x-kubernetes-int-or-string: true
                    params:
                      additionalProperties:
                        nullable: true
                        x-kubernetes-preserve-unknown-fields: true
                      description: A value for each of the action's parameters.
                      type: object
                  required:
                  - action
                  - id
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
              profile:
                description: >-
                  The action profile or selector, by its full name or an unambiguous dotted
                  suffix.
                type: string
            required:
            - pipeline
            - profile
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
