{{- if include "swirls-proxy.policyIsGuarded" . }}
{{- $scopes := include "swirls-proxy.guardScopes" . | fromJsonArray }}
{{- $name := print (include "swirls-proxy.name" .) "-policy" }}
{{- if .Values.policies }}
  {{- $selector := include "swirls-proxy.listedSelector" . | fromJson }}
  {{- $scopes = append $scopes (dict "name" (print (include "swirls-proxy.name" $) "-listed") "selector" $selector) }}
{{- end -}}
# Only the platform writes the platform's ConfigMap.
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata:
  {{- include "swirls-proxy.policyMetadata" (list . $name) | nindent 2 }}
spec:
  failurePolicy: Fail
  matchConstraints:
    namespaceSelector: {}
    resourceRules:
      - apiGroups: [""]
        apiVersions: [v1]
        resources: [configmaps]
        operations: [CREATE, UPDATE, DELETE]
  matchConditions:
    # Not resourceNames, since a request that deletes a whole collection has no name.
    - name: platforms
      expression: |-
        (request.operation == 'DELETE' ? oldObject : object).metadata.name == 'swirls-proxy-policy'
  variables:
    # Whoever may change this guard could lift it. Every upgrade needs that right, so none is locked out.
    - name: administrator
      expression: |-
        ['patch', 'update'].exists(verb,
          authorizer.group('admissionregistration.k8s.io').resource('validatingadmissionpolicies').name('{{ $name }}').check(verb).allowed())
  validations:
    - expression: |-
        request.operation == 'DELETE' && has(namespaceObject.metadata.deletionTimestamp) ||
          request.userInfo.username in {{ (.Values.guards).platformUsers | default list | toJson }} ||
          request.userInfo.?groups.orValue([]).exists(group, group in {{ (.Values.guards).platformGroups | default list | toJson }}) ||
          variables.administrator
      reason: Forbidden
      message: The ConfigMap swirls-proxy-policy is the platform's, and comes from the value `policies` of its chart. A team's own rules go in the ConfigMap swirls-proxy-team-policy.
{{- range $scopes }}
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata:
  {{- include "swirls-proxy.policyMetadata" (list $ (print .name "-policy")) | nindent 2 }}
spec:
  policyName: {{ $name }}
  validationActions: [Deny]
  matchResources:
    namespaceSelector: {{ toJson .selector }}
{{- end }}
{{- end }}
