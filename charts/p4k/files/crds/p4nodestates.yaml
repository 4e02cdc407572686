# Generated from the types in crds/; do not edit.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: p4nodestates.p4k.dev
spec:
  group: p4k.dev
  names:
    kind: P4NodeState
    plural: p4nodestates
    shortNames:
    - p4ns
    singular: p4nodestate
  scope: Cluster
  versions:
  - additionalPrinterColumns:
    - jsonPath: .status.agentVersion
      name: Agent
      type: string
    - jsonPath: .status.unsupported
      name: Unsupported
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: What runs on one node. Its agent writes it, under the node's name.
        properties:
          spec:
            description: What runs on one node. Its agent writes it, under the node's name.
            type: object
          status:
            description: The agent's report.
            properties:
              agentVersion:
                description: The agent's version.
                type: string
              bootId:
                description: >-
                  The node's boot ID at the time of the report. A report from an earlier boot is
                  ignored, because a reboot detaches every pipeline.
                type: string
              holdsNewPods:
                description: >-
                  Whether the CNI plugin is installed and keeps new pods from starting until
                  their pipelines are attached. The start-up taint stays until this is true.
                type: boolean
              pipelines:
                description: The pipelines that select this node.
                items:
                  description: One pipeline on this node.
                  properties:
                    artifact:
                      description: The digest of that revision's artifact.
                      type: string
                    coverage:
                      description: >-
                        The node's pods that it selects, and those that it covers. Absent if no port
                        selects pods.
                      properties:
                        covered:
                          description: How many of them have the pipeline on every interface that the ports ask for.
                          format: int64
                          type: integer
                        selected:
                          description: "How many pods the ports select: those that run, and those that cannot start for lack of an interface."
                          format: int64
                          type: integer
                        uncovered:
                          description: The first few pods that are not covered. `p4k status` lists them all.
                          items:
                            description: A selected pod with traffic that the pipeline does not see.
                            properties:
                              message:
                                description: The pod and the cause, for people to read.
                                type: string
                              name:
                                description: The pod's name.
                                type: string
                              namespace:
                                description: The pod's namespace.
                                type: string
                              reason:
                                description: The cause, as one word.
                                type: string
                            required:
                            - message
                            - name
                            - namespace
                            - reason
                            type: object
                          type: array
                      type: object
                    failure:
                      description: >-
                        What keeps a revision from running, or from running on all its ports, until
                        someone acts.
                      properties:
                        message:
                          description: The cause, for people to read.
                          type: string
                        reason:
                          description: The cause, as one word.
                          type: string
                        revision:
                          description: The revision that failed.
                          type: string
                      type: object
                    moreProblems:
                      description: Whether there are more problems than `problems` lists.
                      type: boolean
                    name:
                      description: The pipeline's name.
                      type: string
                    namespace:
                      description: The pipeline's namespace.
                      type: string
                    objects:
                      additionalProperties:
                        type: string
                      description: >-
                        For each kind, a fingerprint of the objects that have been applied, or are
                        listed in `problems`.
                      type: object
                    problems:
                      description: The objects that are not fully in effect.
                      items:
                        description: An object that is not fully in effect.
                        properties:
                          generation:
                            description: The generation that has the problem.
                            format: int64
                            type: integer
                          kind:
                            description: The object's kind.
                            enum:
                            - P4Pipeline
                            - TableEntry
                            - CloneSession
                            - MulticastGroup
                            - ActionProfile
                            - ValueSet
                            - Meter
                            - Register
                            type: string
                          message:
                            description: The field, and what is wrong with it.
                            type: string
                          name:
                            description: The object's name.
                            type: string
                          reason:
                            description: The cause, as one word.
                            type: string
                        required:
                        - generation
                        - kind
                        - message
                        - name
                        - reason
                        type: object
                      type: array
                    revision:
                      description: The revision that processes packets; empty if none runs yet.
                      type: string
                    tcPorts:
                      description: How many ports run it in TC.
                      format: int64
                      type: integer
                    uid:
                      description: The pipeline's UID.
                      type: string
                    waiting:
                      description: >-
                        What the agent is waiting for or retrying, if the pipeline is not fully in
                        effect.
                      type: string
                    xdpPorts:
                      description: How many ports run it in XDP.
                      format: int64
                      type: integer
                  type: object
                type: array
              pluginProblem:
                description: Why the CNI plugin does not keep new pods from starting, if it should.
                type: string
              readsNodeRanges:
                description: >-
                  Whether the agent understands a rollout that gives its nodes as ranges of
                  names. Otherwise the operator names this node.
                type: boolean
              unsupported:
                description: >-
                  Why no pipeline can run on this node, such as a kernel that is too old.
                  Pipelines do not wait for such a node.
                type: string
            type: object
        required:
        - spec
        type: object
    served: true
    storage: true
    subresources:
      status: {}
