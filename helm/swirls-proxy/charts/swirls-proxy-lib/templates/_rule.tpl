{{/*
What a policy rule may be, in the values and in annotations alike. It is a little stricter than the
proxy, so that no rule that passes can stop its start.
*/}}
{{- define "swirls-proxy.rulePattern" -}}
{{- $word := `[-\w~*:@+=$()]+` }}
{{- printf `([*]|(?i:GET|HEAD|POST|PUT|PATCH|DELETE|OPTIONS)) +([*/]|/%s([./]%s)*/?)` $word $word }}
{{- end }}

{{/* In any letter case. A pattern can't exclude it, having no lookahead. */}}
{{- define "swirls-proxy.batchSegment" -}}__batch__{{- end }}

{{- define "swirls-proxy.ruleAdvice" -}}
A path has no query, escape or __batch__, no dot or slash right after another, and no wildcard but *.
{{- end }}
