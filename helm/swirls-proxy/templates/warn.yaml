{{- if include "swirls-proxy.guardsEnabled" . }}
{{- $name := print (include "swirls-proxy.name" .) "-warnings" }}
{{- $release := include "swirls-proxy.release" . -}}
# For requests that would do nothing, in silence. It looks at every namespace, and refuses nothing:
# guard-workloads.yaml refuses those that would leave a sidecar open.
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata:
  {{- include "swirls-proxy.policyMetadata" (list . $name) | nindent 2 }}
spec:
  failurePolicy: Ignore
  {{- include "swirls-proxy.workloads" . | nindent 2 }}
    - name: unread
      expression: |-
        variables.label == 'true' ? [] : variables.annotations.filter(key,
          key.startsWith('swirls-proxy/') && !(key in ['swirls-proxy/inject', 'swirls-proxy/stop']))
  validations:
    - expression: |-
        variables.hasSidecar || !('swirls-proxy/inject' in variables.annotations) && !('swirls-proxy/inject' in variables.misplaced)
      message: swirls-proxy/inject is an annotation here, so no sidecar is added. Make it a label of the pod, or of the pod's template.
    - expression: |-
        variables.hasSidecar || variables.label != '' || object.metadata.?labels[?'swirls-proxy/inject'].orValue('') != 'true'
      message: The label swirls-proxy/inject is on the workload itself, so no sidecar is added. Put it in the pod's template.
    - expression: variables.hasSidecar || variables.label != 'true' || variables.injected
      {{- if .Values.injector.enabled }}
      message: {{ printf "The swirls-proxy release %s does not select this namespace, so it adds no sidecar. Unless another release does, the namespace needs labels that match %s." $release (toJson .Values.injector.namespaceSelector) | toJson }}
      {{- else }}
      message: The swirls-proxy release {{ $release }} has its injector off, so it adds no sidecar. Use the library chart or the Kustomize component.
      {{- end }}
    - expression: variables.misplaced.all(key, key == 'swirls-proxy/inject')
      messageExpression: |-
        'The annotation ' + variables.misplaced.filter(key, key != 'swirls-proxy/inject')[0] + ' is on the workload itself, where it does nothing. Put it on the pods, or in their template.'
    - expression: variables.unread.size() == 0
      messageExpression: |-
        'The annotation ' + variables.unread[0] + ' does nothing without the label swirls-proxy/inject: "true" beside it.'
    - expression: |-
        variables.label == 'true' || !('swirls-proxy/stop' in variables.annotations) ||
          variables.pod.spec.?initContainers.orValue([]).exists(c, {{ include "swirls-proxy.canStop" . }})
      message: {{ include "swirls-proxy.cannotStop" . }}
    - expression: |-
        !object.metadata.?labels[?'swirls-proxy/stop'].hasValue() && !variables.pod.?metadata.labels[?'swirls-proxy/stop'].hasValue()
      message: swirls-proxy/stop is a label here, so it stops nothing. Use kubectl annotate, on the pods.
---
{{ include "swirls-proxy.binding" (list . $name "Warn") }}
{{- end }}
