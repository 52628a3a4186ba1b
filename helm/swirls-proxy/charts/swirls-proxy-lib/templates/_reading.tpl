{{/* Reads settings and quantities from the values. */}}

{{/* A setting as text, or nothing if it is unset. Takes (list VALUES DOTTED_NAME). */}}
{{- define "swirls-proxy.setting" -}}
{{- $value := (first .).config }}
{{- range splitList "." (last .) }}{{ $value = get ($value | default dict) . }}{{ end }}
{{- if not (kindIs "invalid" $value) }}{{ kindIs "string" $value | ternary $value (toJson $value) }}{{ end }}
{{- end }}

{{/* A setting's name, or a variable's in any spelling, as the chart spells variables. */}}
{{- define "swirls-proxy.variableName" -}}{{ upper . | replace "." "__" }}{{- end }}

{{/* The same as "setting", from config or extraEnv. One that the chart can't see is "valueFrom". */}}
{{- define "swirls-proxy.given" -}}
{{- $text := include "swirls-proxy.setting" . }}
{{- $name := include "swirls-proxy.variableName" (print "SWIRLS_PROXY_" (last .)) }}
{{- range (first .).extraEnv }}
  {{- if eq (include "swirls-proxy.variableName" .name) $name }}{{ $text = empty .valueFrom | ternary .value "valueFrom" }}{{ end }}
{{- end }}
{{- $text | default "" }}
{{- end }}

{{/* Not empty if a switch is given and on. Takes what "setting" does. */}}
{{- define "swirls-proxy.isOn" -}}
{{- if not (has (include "swirls-proxy.given" . | lower) (list "" "false" "no" "off" "0")) }}true{{ end }}
{{- end }}

{{/* The least limit in docs/security.md, as JSON in KiB. Past sizedFor, the budget grows too. */}}
{{- define "swirls-proxy.memorySum" -}}{"fixed": 65536, "perConnection": 64, "sizedFor": 1024, "morePastThat": 64, "defaultConnections": 4096}{{- end }}

{{/* Takes the values. */}}
{{- define "swirls-proxy.connections" -}}
{{- include "swirls-proxy.given" (list . "max_connections") | replace "_" "" | atoi | default (include "swirls-proxy.memorySum" . | fromJson).defaultConnections | int }}
{{- end }}

{{/* The least memory limit for those connections, as a quantity. Takes the values. */}}
{{- define "swirls-proxy.neededMemory" -}}
{{- $sum := include "swirls-proxy.memorySum" . | fromJson }}
{{- $connections := include "swirls-proxy.connections" . }}
{{- $past := max 0 (sub $connections $sum.sizedFor) }}
{{- div (add $sum.fixed (mul $sum.perConnection $connections) (mul $sum.morePastThat $past) 1023) 1024 }}Mi
{{- end }}

{{/* A Kubernetes quantity as a plain number. */}}
{{- define "swirls-proxy.amount" -}}
{{- $units := dict "" 1 "m" 0.001 "k" 1e3 "M" 1e6 "G" 1e9 "T" 1e12 "Ki" 1024 "Mi" 1048576 "Gi" 1073741824 "Ti" 1099511627776 }}
{{- $unit := regexFind "[A-Za-z]*$" (toString .) }}
{{- mulf (toString . | trimSuffix $unit) (get $units $unit) }}
{{- end }}

{{/* A duration's seconds, or nothing if the text isn't one. */}}
{{- define "swirls-proxy.seconds" -}}
{{- $units := dict
      "ns|nsec|nanos" 1e-9 "us|µs|usec" 1e-6 "ms|msec|millis" 0.001 "s|secs?|seconds?" 1 "m|mins?|minutes?" 60
      "h|hrs?|hours?" 3600 "d|days?" 86400 "w|wks?|weeks?" 604800 "months?" 2630016 "y|yrs?|years?" 31557600 }}
{{- $number := `\d+(\.\d+)?` }}
{{- $text := lower . }}
{{- if regexMatch (printf "^%s$" $number) $text }}
  {{- $text }}
{{- else if regexMatch (printf "^(%s ?(%s) ?)+$" $number (keys $units | join "|")) $text }}
  {{- $total := 0 }}
  {{- range $part := regexFindAll (print $number `\pL+`) (replace " " "" $text) -1 }}
    {{- range $unit, $seconds := $units }}
      {{- if regexMatch (printf `\d(%s)$` $unit) $part }}{{ $total = mulf (regexFind $number $part) $seconds | addf $total }}{{ end }}
    {{- end }}
  {{- end }}
  {{- $total }}
{{- end }}
{{- end }}
