{{/* The part of a policy's spec that matches what people apply, and finds its pod. It ends in `variables`. */}}
{{- define "swirls-proxy.workloads" -}}
matchConstraints:
  namespaceSelector: {}
  resourceRules:
    {{- range $group, $resources := dict "" "pods" "apps" "deployments, statefulsets, daemonsets, replicasets" "batch" "jobs, cronjobs" }}
    - apiGroups: [{{ quote $group }}]
      apiVersions: [v1]
      resources: [{{ $resources }}]
      operations: [CREATE, UPDATE]
    {{- end }}
matchConditions:
  - name: someone-reads-it
    expression: "!request.userInfo.username.matches('^system:(node:|kube-|serviceaccount:kube-system:)')"
variables:
  - name: isPod
    expression: request.kind.kind == 'Pod'
  - name: pod
    expression: |-
      variables.isPod ? dyn(object) : request.kind.kind == 'CronJob' ? dyn(object).spec.jobTemplate.spec.template : dyn(object).spec.template
  - name: label
    expression: variables.pod.?metadata.labels[?'swirls-proxy/inject'].orValue('')
  - name: annotations
    expression: variables.pod.?metadata.annotations.orValue({})
  - name: hasSidecar
    expression: variables.pod.spec.?initContainers.orValue([]).exists(c, c.name == 'swirls-proxy')
  - name: namespaceLabels
    expression: dyn(namespaceObject).metadata.?labels.orValue({})
  - name: injected
    expression: |-
      {{- if .Values.injector.enabled }}
      {{ include "swirls-proxy.celSelects" (list "variables.namespaceLabels" .Values.injector.namespaceSelector) }}
      {{- else }}
      false
      {{- end }}
  - name: misplaced
    expression: |-
      variables.isPod ? [] : object.metadata.?annotations.orValue({}).filter(key, key.startsWith('swirls-proxy/') &&
        variables.annotations[?key] != object.metadata.?annotations[?key])
{{- end }}
