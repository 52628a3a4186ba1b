{{- range include "swirls-proxy.guardScopes" . | fromJsonArray }}
{{- $name := print .name "-updates" }}
---
# The sidecar is fixed when a pod is made, so an edit must not claim otherwise or get round it.
# Only changes are judged: a pod that is older than the chart can still be edited and deleted.
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata:
  {{- include "swirls-proxy.policyMetadata" (list $ $name) | nindent 2 }}
spec:
  failurePolicy: Fail
  matchConstraints:
    namespaceSelector: {{ toJson .selector }}
    resourceRules:
      - apiGroups: [""]
        apiVersions: [v1]
        resources: [pods, pods/ephemeralcontainers, pods/resize]
        operations: [UPDATE]
  variables:
    {{- range $variable, $pod := dict "after" "object" "before" "oldObject" }}
    - name: {{ $variable }}
      expression: {{ $pod }}.metadata.?annotations.orValue({})
    - name: {{ $variable }}Label
      expression: {{ $pod }}.metadata.?labels[?'swirls-proxy/inject'].orValue('')
    {{- end }}
    {{- include "swirls-proxy.podVariables" $ | nindent 4 }}
    - name: labelled
      expression: variables.afterLabel == 'true' || variables.beforeLabel == 'true'
    - name: held
      expression: |-
        {{- if .everyPod }}
        variables.labelled || variables.sidecars.size() > 0
        {{- else }}
        variables.labelled || {{ include "swirls-proxy.hasHeldSidecar" $ }}
        {{- end }}
    - name: stopIsNew
      expression: |-
        'swirls-proxy/stop' in variables.after && variables.after[?'swirls-proxy/stop'] != variables.before[?'swirls-proxy/stop']
    - name: debuggers
      expression: |-
        object.spec.?ephemeralContainers.orValue([]).filter(c, {{ if not .everyPod }}variables.held && {{ end }}
          oldObject.spec.?ephemeralContainers.orValue([]).all(old, old.name != c.name))
    {{- include "swirls-proxy.exposureOfAnyPod" (list $ "variables.debuggers") | nindent 4 }}
  validations:
    - expression: |-
        !variables.stopIsNew || variables.sidecars.exists(c, {{ include "swirls-proxy.canStop" $ }})
      message: {{ include "swirls-proxy.cannotStop" $ }}
    - expression: "!variables.stopIsNew || variables.after['swirls-proxy/stop'] != ''"
      message: {{ include "swirls-proxy.stopNeedsReason" $ }}
    - expression: "!variables.stopIsNew || !has(object.metadata.deletionTimestamp)"
      message: This pod is terminating, so the kubelet would not pass swirls-proxy/stop on. It can make calls until its app exits or its grace period ends. See "Stop an agent now" in docs/kubernetes-operations.md.
    - expression: "!variables.labelled || variables.afterLabel == variables.beforeLabel"
      message: The label swirls-proxy/inject counts only when a pod is created. Change it in the pod's template, so that the pod is replaced.
    - expression: |-
        !variables.held || [variables.after, variables.before].all(annotations, annotations.all(key,
          !key.startsWith('swirls-proxy/') || key == 'swirls-proxy/stop' || variables.after[?key] == variables.before[?key]))
      message: The swirls-proxy/ annotations, but for swirls-proxy/stop, count only when a pod is created. Change them in the pod's template, so that the pod is replaced.
    {{- if not (has "image" $.Values.injector.allowedOverrides) }}
    - expression: |-
        !variables.held || variables.sidecars.map(c, c.image) ==
          oldObject.spec.?initContainers.orValue([]).filter(c, c.name == 'swirls-proxy').map(c, c.image)
      message: The image of the swirls-proxy sidecar is set by its chart. Upgrade the chart, then replace the pod.
    {{- end }}
    {{- include "swirls-proxy.memoryCheck" "variables.held && request.?subResource.orValue('') == 'resize'" | nindent 4 }}
    {{- include "swirls-proxy.exposureCheck" $ | nindent 4 }}
    - expression: variables.debuggers.all(c, c.?targetContainerName.orValue('') != 'swirls-proxy')
      message: A container that targets the swirls-proxy sidecar could read its credential through /proc. Target the app, or run `swirls-proxy doctor` with kubectl exec.
---
{{ include "swirls-proxy.binding" (list $ $name "Deny") }}
{{- end }}
