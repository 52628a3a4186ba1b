{{- with include "swirls-proxy.guardScopes" . | fromJsonArray }}
{{- $name := print (include "swirls-proxy.name" $) "-workloads" -}}
# With a rule, a stop or a Secret in the wrong place, the sidecar would run without it.
# Only changes are judged: a workload that is older than the chart can still be edited and deleted.
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata:
  {{- include "swirls-proxy.policyMetadata" (list $ $name) | nindent 2 }}
spec:
  failurePolicy: Fail
  {{- include "swirls-proxy.workloads" $ | nindent 2 }}
    - name: old
      expression: |-
        request.operation == 'CREATE' ? dyn({}) : dyn(oldObject)
    - name: oldPod
      expression: |-
        variables.isPod ? variables.old : variables.old.?spec.jobTemplate.orValue(variables.old).?spec.template.orValue({})
    - name: injects
      expression: |-
        variables.label == 'true' && variables.injected ||
          variables.pod.spec.?initContainers.orValue([]).exists(c, c.?env.orValue([]).exists(e, e.name == 'SWIRLS_INJECTED_BY'))
    - name: proxied
      expression: variables.hasSidecar || variables.injects
    - name: onWorkload
      expression: |-
        variables.misplaced.filter(key, variables.proxied && key != 'swirls-proxy/inject' &&
          variables.old.?metadata.annotations[?key].orValue('') != object.metadata.annotations[key])
    - name: unread
      expression: |-
        variables.annotations.filter(key, variables.hasSidecar && !variables.injects &&
          key.startsWith('swirls-proxy/') && !(key in ['swirls-proxy/inject', 'swirls-proxy/stop']) &&
          variables.oldPod.?metadata.annotations[?key].orValue('') != variables.annotations[key])
    - name: asLabels
      expression: |-
        object.metadata.?labels.orValue({}).filter(key, !(key in variables.old.?metadata.labels.orValue({}))) +
          variables.pod.?metadata.labels.orValue({}).filter(key, !(key in variables.oldPod.?metadata.labels.orValue({})))
  validations:
    - expression: variables.onWorkload.size() == 0
      messageExpression: |-
        'The annotation ' + variables.onWorkload[0] + ' is on the workload itself, where it does nothing. Put it on the pods, or in their template.'
    - expression: variables.unread.size() == 0
      messageExpression: |-
        'Only the injector reads the annotation ' + variables.unread[0] + ', and this pod brings its own sidecar. Give that the setting instead, such as SWIRLS_PROXY_POLICY__NARROW__DENY.'
    - expression: |-
        !variables.proxied || variables.asLabels.all(key, !key.startsWith('swirls-proxy/') || key == 'swirls-proxy/inject')
      messageExpression: |-
        variables.asLabels.filter(key, key.startsWith('swirls-proxy/') && key != 'swirls-proxy/inject')[0] + ' is a label here, where it does nothing. Make it an annotation of the pods, or of their template.'
{{- range . }}
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata:
  {{- include "swirls-proxy.policyMetadata" (list $ (print .name "-workloads")) | nindent 2 }}
spec:
  policyName: {{ $name }}
  validationActions: [{{ ($.Values.guards).warnOnly | default false | ternary "Warn" "Deny" }}]
  matchResources:
    namespaceSelector: {{ toJson .selector }}
{{- end }}
{{- end }}
