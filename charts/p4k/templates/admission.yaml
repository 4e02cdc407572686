{{- /* Narrows what RBAC cannot. Both the API and the node's name in a pod's token are on from Kubernetes 1.30. */}}
{{- $setting := dig "admissionPolicies" "Auto" .Values.rbac }}
{{- $isServed := .Capabilities.APIVersions.Has "admissionregistration.k8s.io/v1/ValidatingAdmissionPolicy" }}
{{- if or (eq $setting "Always") (and (eq $setting "Auto") $isServed) }}
{{- $accounts := printf "system:serviceaccount:%s" .Release.Namespace }}
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata: {{- include "p4k.clusterMetadata" (list $ "agent") | nindent 2 }}
spec:
  failurePolicy: Fail
  matchConstraints:
    resourceRules:
      - apiGroups: [p4k.dev]
        apiVersions: ["*"]
        resources: [p4nodestates, p4nodestates/status]
        operations: [CREATE, UPDATE]
  matchConditions:
    - name: is-agent
      expression: request.userInfo.username == '{{ $accounts }}:p4k-agent'
  variables:
    - name: node
      expression: request.userInfo.?extra[?'authentication.kubernetes.io/node-name'][?0].orValue('')
  validations:
    - expression: variables.node != ''
      reason: Forbidden
      message: the agent's token does not name a node; set the chart's rbac.admissionPolicies to Never if none does
    - expression: object.metadata.name == variables.node
      reason: Forbidden
      messageExpression: "'the agent of ' + variables.node + ' may write only the P4NodeState of that name'"
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata: {{- include "p4k.clusterMetadata" (list $ "operator") | nindent 2 }}
spec:
  failurePolicy: Fail
  matchConstraints:
    resourceRules:
      - apiGroups: [certificates.k8s.io]
        apiVersions: [v1]
        resources: [certificatesigningrequests]
        operations: [DELETE]
  matchConditions:
    - name: is-operator
      expression: request.userInfo.username == '{{ $accounts }}:p4k-operator'
  validations:
    - expression: oldObject.spec.signerName == 'p4k.dev/session'
      reason: Forbidden
      message: the operator may delete only p4k's sessions
{{- range list "agent" "operator" }}
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata: {{- include "p4k.clusterMetadata" (list $ .) | nindent 2 }}
spec:
  policyName: p4k-{{ . }}
  validationActions: [Deny]
{{- end }}
{{- end }}
