{{- $namespaces := include "swirls-proxy.policyFiles" . | fromJson }}
{{- range include "swirls-proxy.missingNamespaces" . | fromJsonArray }}{{ $_ := unset $namespaces . }}{{ end }}
{{- range $namespace, $files := $namespaces }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: swirls-proxy-policy
  namespace: {{ quote $namespace }}
  labels:
    {{- include "swirls-proxy.labels" (list $ dict) | nindent 4 }}
data:
  {{- range $name, $file := $files }}
  {{ $name }}: |
    {{- with $file.digest }}
    # digest: {{ . }}
    {{- end }}
    {{- $file.text | nindent 4 }}
  {{- end }}
{{- end }}
