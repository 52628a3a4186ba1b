{{/*
Settings reach the sidecar as variables rather than in a ConfigMap, which would have to exist in
every namespace and would change under running pods.
*/}}
{{- define "swirls-proxy.env" -}}
{{- include "swirls-proxy.checkSource" . }}
{{- $kind := include "swirls-proxy.sourceKind" . }}
{{- $entries := dict }}

{{- $source := dict }}
{{- with $kind }}{{ $_ := set $source "kind" . }}{{ end }}
{{- if .Values.credential.serviceAccountToken.audience }}
  {{- $_ := set $source "path" (print (include "swirls-proxy.tokenPath" .) "/token") }}
{{- end }}
{{- range $setting, $key := include "swirls-proxy.secretKeys" . | fromJson }}
  {{- if eq $setting "email" }}
    {{- $reference := print "optional: " (include "swirls-proxy.secretOptional" $) | fromYaml }}
    {{- $_ := merge $reference (dict "name" $.Values.credential.secretName "key" $key) }}
    {{- $_ := set $entries "SWIRLS_PROXY_SOURCE__EMAIL" (dict "valueFrom" (dict "secretKeyRef" $reference)) }}
  {{- else }}
    {{- $_ := set $source $setting (print (include "swirls-proxy.secretPath" $) "/" $key) }}
  {{- end }}
{{- end }}

{{- $derived := dict "source" $source "admin" (dict "listen" (include "swirls-proxy.adminAddress" .)) }}
{{- $_ := set $derived "ledger" (include "swirls-proxy.ledgerFiles" .Values | fromJson) }}
{{- /* Not in values.yaml, which an upgrade with --reuse-values leaves out. */}}
{{- if not (include "swirls-proxy.given" (list .Values "audit.output")) }}
  {{- $_ := set $derived "audit" (dict "output" "stdout") }}
{{- end }}
{{- if .Values.caBundle.configMapName }}
  {{- if dig "tls" "ca_file" "" .Values.config }}
    {{- fail "caBundle.configMapName and config.tls.ca_file each name a CA file. Remove one." }}
  {{- end }}
  {{- $_ := set $derived "tls" (dict "ca_file" (print (include "swirls-proxy.caPath" .) "/" .Values.caBundle.key)) }}
{{- end }}
{{- range list $derived .Values.config (include "swirls-proxy.liveSettings" . | fromJson) }}
  {{- include "swirls-proxy.flatten" (dict "into" $entries "prefix" "SWIRLS_PROXY_" "settings" .) }}
{{- end }}

{{- /* Other empty lists say nothing. These record no field. */}}
{{- range list "audit.arguments" "audit.results" }}
  {{- if eq (include "swirls-proxy.setting" (list $.Values .)) "[]" }}
    {{- $_ := set $entries (print "SWIRLS_PROXY_" (replace "." "__" . | upper)) (dict "value" "[]") }}
  {{- end }}
{{- end }}

{{- /* A repeated name would silently win, and these three must agree with the rest of the pod. */}}
{{- $taken := concat (keys $entries) (list "SWIRLS_PROXY_CONFIG" "SWIRLS_PROXY_LISTEN" "SWIRLS_PROXY_USERS__MODE") }}
{{- range .Values.extraEnv }}
  {{- if has (include "swirls-proxy.variableName" .name) $taken }}
    {{- fail (printf "extraEnv can't set %s, because the chart manages it. Put the setting under config." .name) }}
  {{- end }}
{{- end }}

{{- $env := list }}
{{- range $name, $entry := $entries }}{{ $env = append $env (set $entry "name" $name) }}{{ end }}
{{- concat $env .Values.extraEnv | toYaml }}
{{- end }}

{{/* Adds each setting below .settings to the map .into, under its variable's name. */}}
{{- define "swirls-proxy.flatten" -}}
{{- range $key, $value := .settings }}
  {{- $name := print $.prefix (upper $key) }}
  {{- if and (kindIs "map" $value) (not (has $key (list "headers" "body" "form"))) }}
    {{- include "swirls-proxy.flatten" (dict "into" $.into "prefix" (print $name "__") "settings" $value) }}
  {{- else if not (has (toJson $value) (list "null" "\"\"" "[]" "{}")) }}
    {{- $text := kindIs "string" $value | ternary $value (toRawJson $value) }}
    {{- /* The kubelet would expand $(NAME). */}}
    {{- $_ := set $.into $name (dict "value" (replace "$" "$$" $text)) }}
  {{- end }}
{{- end }}
{{- end }}
