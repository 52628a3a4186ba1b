{{- if .Values.prometheusRule.enabled }}
{{- $group := first (.Files.Get "files/alerts.yaml" | fromYaml).groups }}
{{- $names := list }}
{{- $rules := list }}
{{- range $group.rules }}
  {{- $names = append $names .alert }}
  {{- if not (has .alert $.Values.prometheusRule.disabledAlerts) }}{{ $rules = append $rules . }}{{ end }}
{{- end }}
{{- range .Values.prometheusRule.disabledAlerts }}
  {{- if not (has . $names) }}
    {{- fail (printf "prometheusRule.disabledAlerts names %s, but the alerts are: %s." . (join ", " $names)) }}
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
