{{- if .Values.injector.enabled }}
{{- $name := include "swirls-proxy.name" . -}}
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata:
  {{- include "swirls-proxy.policyMetadata" (list . $name) | nindent 2 }}
spec:
  failurePolicy: Fail
  matchConstraints:
    namespaceSelector: {{ toJson .Values.injector.namespaceSelector }}
    objectSelector:
      matchExpressions:
        - {key: swirls-proxy/inject, operator: Exists}
        - {key: swirls-proxy/inject, operator: NotIn, values: ["false"]}
    resourceRules:
      - apiGroups: [""]
        apiVersions: [v1]
        resources: [pods]
        operations: [CREATE]
  variables:
    {{- include "swirls-proxy.variables" . | nindent 4 }}
    {{- include "swirls-proxy.exposure" (list "variables.apps" "variables.secret" "variables.tokenAudience") | nindent 4 }}
  validations:
    - expression: object.metadata.labels['swirls-proxy/inject'] == 'true'
      message: The label swirls-proxy/inject must be "true" or "false".
    {{- include "swirls-proxy.requestChecks" . | nindent 4 }}
    - expression: object.spec.?initContainers.orValue([]).exists(c, c.name == 'swirls-proxy')
      message: The swirls-proxy sidecar was not injected. If the chart was only just installed, try again. If a webhook adds the label, put it in the pod's template instead.
    {{- include "swirls-proxy.exposureCheck" . | nindent 4 }}
---
{{ include "swirls-proxy.denyBinding" (list . $name) }}
{{- end }}
