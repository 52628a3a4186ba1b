{{/* CEL variables of the injector's two policies: what a pod asks for, with the chart's value as the default. */}}
{{- define "swirls-proxy.variables" -}}
{{- $resources := .Values.resources | default dict }}
{{- $defaults := list
      (list "audience" "audience" (dig "source" "audience" "" .Values.config))
      (list "tokenAudience" "audience" .Values.credential.serviceAccountToken.audience)
      (list "image" "image" (include "swirls-proxy.image" .))
      (list "usersMode" "users-mode" (include "swirls-proxy.usersMode" .))
      (list "policyAllow" "policy-allow" "")
      (list "policyDeny" "policy-deny" "")
      (list "cpuRequest" "cpu" ($resources.requests).cpu)
      (list "memoryRequest" "memory" ($resources.requests).memory)
      (list "memoryLimit" "memory" ($resources.limits).memory) -}}
- name: annotations
  expression: object.metadata.?annotations.orValue({})
{{- range $defaults }}
{{- $default := index . 2 | default "" }}
- name: {{ index . 0 }}
  expression: |-
    variables.annotations[?'swirls-proxy/{{ index . 1 }}'].orValue({{ kindIs "string" $default | ternary $default (toJson $default) | toRawJson }})
{{- end }}
- name: usersOnly
  expression: variables.usersMode == 'required'
{{- /* A pod that needs no Secret gets an optional volume, which must name one all the same. */}}
- name: secret
  expression: |-
    variables.annotations[?'swirls-proxy/secret'].orValue({{ with .Values.credential.secretName }}{{ toJson . }}{{ else }}variables.usersOnly ? 'swirls-proxy-unused' : ''{{ end }})
{{- /* The cpu annotation moves a limit, which may not be below the request, but makes none. */}}
- name: cpuLimit
  expression: |-
    {{ with ($resources.limits).cpu }}variables.annotations[?'swirls-proxy/cpu'].orValue('{{ . }}'){{ else }}''{{ end }}
- name: policyOptional
  expression: |-
    !{{ include "swirls-proxy.policyRequired" . }}
{{- include "swirls-proxy.ruleVariables" . }}
{{ include "swirls-proxy.podVariables" . }}
- name: callers
  expression: |-
    'swirls-proxy/containers' in variables.annotations
      ? variables.annotations['swirls-proxy/containers'].split(',').map(name, name.trim())
      : variables.apps.map(c, c.name)
{{- end }}

{{/* CEL variables that take any pod apart. */}}
{{- define "swirls-proxy.podVariables" -}}
- name: apps
  expression: object.spec.?initContainers.orValue([]).filter(c, c.name != 'swirls-proxy') + object.spec.containers
- name: sidecars
  expression: object.spec.?initContainers.orValue([]).filter(c, c.name == 'swirls-proxy')
{{- end }}

{{/* As CEL, whether the pod must have the platform's ConfigMap. */}}
{{- define "swirls-proxy.policyRequired" -}}
{{- if (.Values.livePolicy).required }}true{{ else }}(request.namespace in {{ include "swirls-proxy.listedNamespaces" . }}){{ end }}
{{- end }}

{{/*
As CEL, whether a pod has a sidecar that the guards hold to the chart's even outside
guards.namespaceSelector. Beside the injector, a team's own sidecar is left alone, unless the
platform has a policy for its namespace. A copy of an injected pod is not the team's own.
*/}}
{{- define "swirls-proxy.hasHeldSidecar" -}}
object.spec.?initContainers.orValue([]).exists(c, c.name == 'swirls-proxy'
{{- if .Values.injector.enabled }} && ({{ include "swirls-proxy.policyRequired" . }} || c.?env.orValue([]).exists(e, e.name == 'SWIRLS_INJECTED_BY')){{ end }})
{{- end }}

{{/* As CEL, whether the sidecar `c` heeds swirls-proxy/stop. */}}
{{- define "swirls-proxy.canStop" -}}
c.?env.orValue([]).exists(e, e.?value.orValue('') == '{{ include "swirls-proxy.stopFile" . }}')
{{- end }}
