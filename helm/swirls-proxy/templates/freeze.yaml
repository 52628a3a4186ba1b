{{- if .Values.injector.enabled }}
{{- $name := print (include "swirls-proxy.name" .) "-updates" -}}
# The sidecar is fixed when a pod is made, so an edit must not claim otherwise or get round it.
# Only changes are judged: a pod that is older than the chart can still be edited and deleted.
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata:
  {{- include "swirls-proxy.policyMetadata" (list . $name) | nindent 2 }}
spec:
  failurePolicy: Fail
  matchConstraints:
    namespaceSelector: {{ toJson .Values.injector.namespaceSelector }}
    objectSelector:
      matchLabels:
        swirls-proxy/inject: "true"
    resourceRules:
      - apiGroups: [""]
        apiVersions: [v1]
        resources: [pods, pods/ephemeralcontainers]
        operations: [UPDATE]
  variables:
    {{- range $variable, $pod := dict "after" "object" "before" "oldObject" }}
    - name: {{ $variable }}
      expression: |-
        {{ $pod }}.metadata.?annotations.orValue({}).transformMap(key, value, key.startsWith('swirls-proxy/'), value)
    {{- end }}
    - name: secret
      expression: object.spec.?volumes.orValue([]).filter(v, v.name == 'swirls-proxy-secret')[?0].?secret.secretName.orValue('')
    - name: debuggers
      expression: object.spec.?ephemeralContainers.orValue([]).filter(c, oldObject.spec.?ephemeralContainers.orValue([]).all(old, old.name != c.name))
    {{- include "swirls-proxy.exposure" (list "variables.debuggers" "variables.secret" "''") | nindent 4 }}
  validations:
    - expression: object.metadata.?labels[?'swirls-proxy/inject'] == oldObject.metadata.?labels[?'swirls-proxy/inject']
      message: The label swirls-proxy/inject counts only when a pod is created. Change it in the pod's template, so that the pod is replaced.
    - expression: variables.after == variables.before
      message: The swirls-proxy/ annotations count only when a pod is created. Change them in the pod's template, so that the pod is replaced.
    {{- if not (has "image" .Values.injector.allowedOverrides) }}
    - expression: |-
        object.spec.?initContainers.orValue([]).filter(c, c.name == 'swirls-proxy').map(c, c.image) ==
          oldObject.spec.?initContainers.orValue([]).filter(c, c.name == 'swirls-proxy').map(c, c.image)
      message: The image of the swirls-proxy sidecar is set by its chart. Upgrade the chart, then replace the pod.
    {{- end }}
    {{- include "swirls-proxy.exposureCheck" . | nindent 4 }}
    - expression: variables.debuggers.all(c, c.?targetContainerName.orValue('') != 'swirls-proxy')
      message: A container that targets the swirls-proxy sidecar could read its credential through /proc. Target the app, or run `swirls-proxy doctor` with kubectl exec.
---
{{ include "swirls-proxy.denyBinding" (list . $name) }}
{{- end }}
