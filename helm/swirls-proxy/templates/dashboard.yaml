{{- if .Values.dashboard.enabled -}}
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "swirls-proxy.metadata" (list . .Values.dashboard.labels) | nindent 2 }}
data:
  swirls-proxy.json: |
    {{- .Files.Get "files/dashboard.json" | trim | nindent 4 }}
{{- end }}
