{{/* Small pieces of the container. */}}

{{- define "swirls-proxy.image" -}}
{{- $image := .Values.image }}
{{- required "Set image.repository to where you pushed the swirls-proxy image (build it from deploy/Dockerfile)." $image.repository }}
{{- if $image.digest }}@{{ $image.digest }}{{ else }}:{{ $image.tag | default .Chart.AppVersion }}{{ end }}
{{- end }}

{{/* Where the app finds the proxy. An IP literal, since some clients try only one of localhost's. */}}
{{- define "swirls-proxy.proxyAddress" -}}
{{- $listen := .Values.config.listen | default "localhost:8693" }}
{{- $listen | replace "localhost:" "127.0.0.1:" | replace "0.0.0.0:" "127.0.0.1:" | replace "[::]:" "[::1]:" }}
{{- end }}

{{/* Beyond loopback, so that Prometheus can reach it. */}}
{{- define "swirls-proxy.adminAddress" -}}
{{- $listen := dig "admin" "listen" "0.0.0.0:9693" .Values.config }}
{{- /* Helm's YAML reads a bare `off` as false. */}}
{{- if has $listen (list "off" false) }}
  {{- fail "config.admin.listen can't be off, since the sidecar's probes need that port. To keep it from other pods, write localhost:9693." }}
{{- end }}
{{- $listen }}
{{- end }}

{{/* Holds the app back as the startup probe does, without waiting for the kubelet's next round. */}}
{{- define "swirls-proxy.startupHook" -}}
postStart:
  exec: {command: [/usr/local/bin/swirls-proxy, probe, startup, --wait]}
{{- end }}

{{- define "swirls-proxy.secretPath" -}}/var/run/secrets/swirls-proxy{{- end }}
{{- define "swirls-proxy.tokenPath" -}}/var/run/secrets/swirls-proxy-token{{- end }}
{{- define "swirls-proxy.caPath" -}}/etc/swirls-proxy/ca{{- end }}

{{/* Whole folders, never subPath: only those follow a rotation. */}}
{{- define "swirls-proxy.volumeMounts" -}}
{{- $wanted := dict
      "secret" .Values.credential.secretName
      "token" .Values.credential.serviceAccountToken.audience
      "ca" .Values.caBundle.configMapName }}
{{- $mounts := list }}
{{- range $name, $on := $wanted }}
  {{- if $on }}
    {{- $path := include (printf "swirls-proxy.%sPath" $name) $ }}
    {{- $mounts = append $mounts (dict "name" (print "swirls-proxy-" $name) "mountPath" $path "readOnly" true) }}
  {{- end }}
{{- end }}
{{- range include "swirls-proxy.ledgerParts" .Values | fromJson }}
  {{- $mounts = append $mounts (dict "name" .volume "mountPath" .path "readOnly" true) }}
{{- end }}
{{- concat $mounts (include "swirls-proxy.liveMounts" . | fromYamlArray) .Values.extraVolumeMounts | toYaml }}
{{- end }}
