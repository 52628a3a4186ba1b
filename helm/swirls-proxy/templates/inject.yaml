{{- if .Values.injector.enabled }}
{{- $name := include "swirls-proxy.name" . }}
{{- $apiVersion := include "swirls-proxy.injectorApiVersion" . }}
{{- $sidecar := include "swirls-proxy.sidecarWithHoles" . | fromJson }}
{{- $checks := list }}
{{- range include "swirls-proxy.requestChecks" . | fromYamlArray }}{{ $checks = append $checks (printf "(%s)" .expression) }}{{ end -}}
apiVersion: {{ $apiVersion }}
kind: MutatingAdmissionPolicy
metadata:
  {{- include "swirls-proxy.policyMetadata" (list . $name) | nindent 2 }}
spec:
  failurePolicy: Fail
  # A second pass would undo what webhooks did to the sidecar, such as pointing it at a mirror.
  reinvocationPolicy: Never
  matchConstraints:
    namespaceSelector: {{ toJson .Values.injector.namespaceSelector }}
    objectSelector:
      matchLabels:
        swirls-proxy/inject: "true"
    resourceRules:
      - apiGroups: [""]
        apiVersions: [v1]
        resources: [pods]
        operations: [CREATE]
  variables:
    {{- include "swirls-proxy.variables" . | nindent 4 }}
    - name: granted
      expression: |-
        {{- join " &&\n" $checks | nindent 8 }}
    - name: sidecar
      expression: |-
        {{- include "swirls-proxy.cel" $sidecar.container | nindent 8 }}
    - name: appEnv
      expression: |-
        {{- include "swirls-proxy.appEnv" . | fromYamlArray | toJson | nindent 8 }}
    # The sidecar refuses a blank for these, so one that the pod doesn't give is left out.
    - name: unwantedEnv
      expression: |-
        ['SWIRLS_PROXY_POLICY__NARROW__ALLOW', 'SWIRLS_PROXY_POLICY__NARROW__DENY', 'SWIRLS_PROXY_SOURCE__AUDIENCE']
  mutations:
    # The app's variables go first in each list, so that its own can refer to them.
    {{- range list "initContainers" "containers" }}
    - patchType: JSONPatch
      jsonPatch:
        expression: |-
          object.spec.?{{ . }}.orValue([]).transformList(i, c, variables.granted && c.name in variables.callers && !has(c.env),
            JSONPatch{op: 'add', path: '/spec/{{ . }}/%d/env'.format([i]), value: []})
          {{- $field := . }}
          {{- range list 1 0 }} +
          object.spec.?{{ $field }}.orValue([]).transformList(i, c,
            variables.granted && c.name in variables.callers && c.?env.orValue([]).all(e, e.name != variables.appEnv[{{ . }}].name),
            JSONPatch{op: 'add', path: '/spec/{{ $field }}/%d/env/0'.format([i]), value: variables.appEnv[{{ . }}]})
          {{- end }}
    {{- end }}
    # A sidecar that the pod brings is replaced, so that the chart's settings always hold.
    {{- include "swirls-proxy.put" (list "initContainers" "swirls-proxy" "0" "variables.sidecar") | nindent 4 }}
    - patchType: JSONPatch
      jsonPatch:
        expression: |-
          !variables.granted ? [] :
            object.spec.initContainers[0].env.transformList(i, e, e.name in variables.unwantedEnv && !has(e.valueFrom) && e.?value.orValue('') == '', i).transformList(removed, i,
              JSONPatch{op: 'remove', path: '/spec/initContainers/0/env/' + string(i - removed)})
    # What a pod asks for as a whole must cover its containers' requests, so the sidecar shares in that.
    - patchType: JSONPatch
      jsonPatch:
        expression: |-
          ['cpu', 'memory'].filter(name, variables.granted && name in variables.sidecar.resources.requests &&
            (name in dyn(object.spec).?resources.requests.orValue({}) || name in dyn(object.spec).?resources.limits.orValue({}))
          ).map(name, JSONPatch{op: 'add', path: '/spec/initContainers/0/resources/requests/' + name, value: '0'})
    {{- if $sidecar.container.startupProbe }}
    # A second matters to a Job.
    - patchType: JSONPatch
      jsonPatch:
        expression: |-
          !variables.granted || object.spec.?restartPolicy.orValue('Always') == 'Always' ? [] : [
            JSONPatch{op: 'remove', path: '/spec/initContainers/0/startupProbe'},
            JSONPatch{op: 'add', path: '/spec/initContainers/0/lifecycle', value: {{ include "swirls-proxy.startupHook" . | fromYaml | toJson }}}]
    {{- end }}
    {{- range $sidecar.volumes }}
    {{- include "swirls-proxy.put" (list "volumes" .name "-" (include "swirls-proxy.cel" .)) | nindent 4 }}
    {{- end }}
    {{- range .Values.imagePullSecrets }}
    {{- include "swirls-proxy.put" (list "imagePullSecrets" .name "-" (toJson .)) | nindent 4 }}
    {{- end }}
---
apiVersion: {{ $apiVersion }}
kind: MutatingAdmissionPolicyBinding
metadata:
  {{- include "swirls-proxy.policyMetadata" (list . $name) | nindent 2 }}
spec:
  policyName: {{ $name }}
{{- end }}
