{{- if and .Values.injector.enabled (include "swirls-proxy.guardsEnabled" .) }}
{{- $name := include "swirls-proxy.name" . }}
{{- $release := include "swirls-proxy.release" . }}
{{- /* An annotation moves the sidecar to another credential, but the chart's is still one. */}}
{{- $secrets := include "swirls-proxy.guardedSecrets" .Values | printf "[string(variables.secret)] + %s" }}
{{- $audiences := printf "[string(variables.tokenAudience), %s]" (toJson .Values.credential.serviceAccountToken.audience) -}}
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
    {{- include "swirls-proxy.exposure" (list "variables.apps" $secrets $audiences) | nindent 4 }}
    - name: injectedBy
      expression: variables.sidecars[?0].?env.orValue([]).filter(e, e.name == 'SWIRLS_INJECTED_BY')[?0].?value.orValue('')
  validations:
    - expression: object.metadata.labels['swirls-proxy/inject'] == 'true'
      message: The label swirls-proxy/inject must be "true" or "false".
    {{- include "swirls-proxy.requestChecks" . | nindent 4 }}
    - expression: variables.injectedBy in ['', '{{ $release }}']
      messageExpression: |-
        'The swirls-proxy releases {{ $release }} and ' + variables.injectedBy + ' both select this pod, and only one policy could apply. Change the injector.namespaceSelector of one, or uninstall it.'
    - expression: variables.injectedBy != ''
      message: The swirls-proxy release {{ $release }} did not inject its sidecar. If it was only just installed or upgraded, try again. If a webhook adds the label, put it in the pod's template instead.
    {{- include "swirls-proxy.exposureCheck" . | nindent 4 }}
    {{- /* A LimitRange or a webhook may have set the limit. */}}
    {{- include "swirls-proxy.memoryCheck" "true" | nindent 4 }}
---
{{ include "swirls-proxy.binding" (list . $name "Deny") }}
{{- end }}
