{{/*
How a rule begins, in the values and in annotations alike. This catches the plainest slips early.
Only the proxy knows the grammar and the procedures, so `helm test` asks it.
*/}}
{{- define "swirls-proxy.ruleStart" -}}
(([*]|(?i:GET|HEAD|POST|PUT|PATCH|DELETE|OPTIONS|WS|MCP))[\s\pZ]+([*]|/[^\s\pZ|?\[{\\]*)|[-\w*]+([.][-\w*]+)+)([\s\pZ"\x27”’]|$)
{{- end }}

{{- define "swirls-proxy.ruleAdvice" -}}
Write a procedure such as workflows.get*, or a method and a path such as GET /chat/*, and then any conditions such as workflowId=wf_1. A procedure or path has no query, and no wildcard but *.
{{- end }}

{{/* A rule as the proxy takes it: without the space, and one pair of quotes, around it. */}}
{{- define "swirls-proxy.bareRule" -}}
{{- regexReplaceAll `(?s)^(?:"(.*)"|'(.*)'|“(.*)”|‘(.*)’)$` (trim .) "${1}${2}${3}${4}" | trim }}
{{- end }}

{{/* Stops the render on what is plainly no rule. Takes (list WHERE_IN_THE_VALUES LAYER). */}}
{{- define "swirls-proxy.checkLayer" -}}
{{- range $list := list "allow" "deny" "limits" }}
  {{- $isLimit := eq $list "limits" }}
  {{- $pattern := print "^" ($isLimit | ternary `\S+/\S+[\s\pZ]+((?i:sum)\(\S+\)[\s\pZ]+)?` "") (include "swirls-proxy.ruleStart" .) }}
  {{- range $rule := get (last $ | default dict) $list | default list }}
    {{- if not (regexMatch $pattern (include "swirls-proxy.bareRule" $rule)) }}
      {{- $kind := $isLimit | ternary `a limit: a count, a period and a rule, as in "20/1h workflows.executeWorkflow"` "a rule" }}
      {{- fail (printf "%s.%s has %q, which is not %s. %s" (first $) $list $rule $kind (include "swirls-proxy.ruleAdvice" .)) }}
    {{- end }}
  {{- end }}
{{- end }}
{{- end }}
