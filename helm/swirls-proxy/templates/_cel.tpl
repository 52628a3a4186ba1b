{{/*
Writes plain data as a CEL expression, and a hole (see _sidecar.tpl) as its variable.
Every member is dyn, since CEL wants one type for all members of a literal.
*/}}
{{- define "swirls-proxy.cel" -}}
{{- $members := list }}
{{- if kindIs "map" . }}
  {{- range $key, $value := . }}
    {{- $text := include "swirls-proxy.cel" $value }}
    {{- $variable := hasPrefix "variables." $text }}
    {{- /* An annotation must not read the sidecar's other variables through $(NAME). */}}
    {{- if and $variable (eq $key "value") }}{{ $text = print $text ".replace('$', '$$')" }}{{ end }}
    {{- if and $variable (has $key (list "cpu" "memory")) }}
      {{- /* An empty quantity isn't valid, so the key is left out. */}}
      {{- $members = append $members (printf "?%q: optional.ofNonZeroValue(dyn(%s))" $key $text) }}
    {{- else if not (kindIs "invalid" $value) }}
      {{- $members = append $members (printf "%s: dyn(%s)" (toRawJson $key) $text) }}
    {{- end }}
  {{- end }}
  {{- printf "{%s}" (include "swirls-proxy.celMembers" $members) }}
{{- else if kindIs "slice" . }}
  {{- range . }}{{ $members = append $members (printf "dyn(%s)" (include "swirls-proxy.cel" .)) }}{{ end }}
  {{- printf "[%s]" (include "swirls-proxy.celMembers" $members) }}
{{- else if regexMatch "^<pod\\.[A-Za-z]+>$" (toString .) }}
  {{- print "variables." (trimPrefix "<pod." . | trimSuffix ">") }}
{{- else }}
  {{- toRawJson . }}
{{- end }}
{{- end }}

{{/* On one line if they are short, else a line each, so that a GitOps diff stays readable. */}}
{{- define "swirls-proxy.celMembers" -}}
{{- $line := join ", " . }}
{{- if lt (len $line) 120 }}{{ $line }}{{ else }}{{ join ",\n" . | nindent 2 }}{{ "\n" }}{{ end }}
{{- end }}

{{/*
A mutation that puts an item into one of the pod's lists, in place of any of the same name.
Takes (list FIELD NAME POSITION EXPRESSION).
*/}}
{{- define "swirls-proxy.put" -}}
{{- $field := index . 0 -}}
- patchType: JSONPatch
  jsonPatch:
    expression: |-
      !variables.granted ? [] :
        (has(object.spec.{{ $field }})
          ? object.spec.{{ $field }}.transformList(i, item, item.?name.orValue('') == {{ index . 1 | toJson }}, i).transformList(removed, i,
              JSONPatch{op: 'remove', path: '/spec/{{ $field }}/' + string(i - removed)})
          : [JSONPatch{op: 'add', path: '/spec/{{ $field }}', value: []}]) +
        [JSONPatch{op: 'add', path: '/spec/{{ $field }}/{{ index . 2 }}', value: {{ index . 3 | indent 8 | trim }}}]
{{- end }}
