{{- if .Values.prometheusRule.enabled }}
{{- include "swirls-proxy.needsOperator" (list . "PrometheusRule") }}
{{- $group := first (.Files.Get "files/alerts.yaml" | fromYaml).groups }}
{{- $names := list }}
{{- $rules := list }}
{{- range $group.rules }}
  {{- $names = append $names .alert }}
  {{- if $.Values.prometheusRule.runbookUrl }}
    {{- $_ := set .annotations "runbook_url" (printf "%s#%s" $.Values.prometheusRule.runbookUrl (lower .alert)) }}
  {{- end }}
  {{- if not (has .alert $.Values.prometheusRule.disabledAlerts) }}{{ $rules = append $rules . }}{{ end }}
{{- end }}
{{- range .Values.prometheusRule.disabledAlerts }}
  {{- if not (has . $names) }}
    {{- fail (printf "prometheusRule.disabledAlerts names %s, but the alerts are: %s." . (join ", " $names)) }}
  {{- end }}
{{- end }}

{{- /* What each namespace should run, so that SwirlsProxyPolicyStale fires even if its pods all agree. */}}
{{- range $namespace, $files := include "swirls-proxy.policyFiles" . | fromJson }}
  {{- range $name, $file := $files }}
    {{- $layer := printf "%s/%s" (include "swirls-proxy.platformPolicyPath" $) $name }}
    {{- $labels := dict "namespace" $namespace "layer" $layer "digest" $file.digest }}
    {{- if $file.digest }}
      {{- $rules = append $rules (dict "record" "swirls_proxy:policy_wanted" "expr" "vector(1)" "labels" $labels) }}
    {{- end }}
  {{- end }}
{{- end -}}
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  {{- include "swirls-proxy.metadata" (list . .Values.prometheusRule.labels) | nindent 2 }}
spec:
  groups:
    {{- list (set $group "rules" $rules) | toYaml | nindent 4 }}
{{- end }}
