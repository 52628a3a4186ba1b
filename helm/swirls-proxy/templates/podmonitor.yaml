{{- if .Values.podMonitor.enabled }}
{{- include "swirls-proxy.needsOperator" (list . "PodMonitor") }}
{{- if regexMatch `^(localhost|127\.|\[::1\])` (include "swirls-proxy.adminAddress" .) }}
{{- fail "podMonitor.enabled needs an admin port that Prometheus can reach, but config.admin.listen is on loopback. Remove that setting." }}
{{- end -}}
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  {{- include "swirls-proxy.metadata" (list . .Values.podMonitor.labels) | nindent 2 }}
spec:
  # The port's name picks the pods, so those that use the library chart need no label.
  selector: {}
  namespaceSelector:
    {{- with .Values.podMonitor.namespaces }}
    matchNames: {{ toJson . }}
    {{- else }}
    any: true
    {{- end }}
  podMetricsEndpoints:
    - port: swirls-admin
      path: /metrics
      interval: {{ .Values.podMonitor.interval }}
      relabelings:
        # The alerts and the dashboard select by this job.
        - action: replace
          targetLabel: job
          replacement: swirls-proxy
{{- end }}
