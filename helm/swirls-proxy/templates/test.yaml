{{- if or .Values.injector.enabled (include "swirls-proxy.guardsEnabled" .) (and .Values.policies .Values.image.repository) }}
{{- $sidecar := (include "swirls-proxy.sidecarWithHoles" . | fromJson).container }}
{{- $files := list }}
{{- range .Values.policies }}{{ $files = append $files (include "swirls-proxy.policyFile" .) }}{{ end }}
{{- $name := print (include "swirls-proxy.name" . | trunc 58 | trimSuffix "-") "-test" }}
{{- $metadata := include "swirls-proxy.policyMetadata" (list . $name) | fromYaml }}
{{- include "swirls-proxy.testPodOf" (list . $metadata $sidecar $files) }}
{{- end }}
