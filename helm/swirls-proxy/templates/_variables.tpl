{{/* CEL variables of both policies: what a pod asks for, with the chart's value as the default. */}}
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
- name: apps
  expression: (object.spec.?initContainers.orValue([]) + object.spec.containers).filter(c, c.name != 'swirls-proxy')
- name: callers
  expression: |-
    'swirls-proxy/containers' in variables.annotations
      ? variables.annotations['swirls-proxy/containers'].split(',').map(name, name.trim())
      : variables.apps.map(c, c.name)
{{- end }}
