{{/* Joins config.source to what `credential` mounts. */}}

{{/* The kind of source, or nothing where only users' JWTs are exchanged. */}}
{{- define "swirls-proxy.sourceKind" -}}
{{- $source := .Values.config.source | default dict }}
{{- if ne (include "swirls-proxy.usersMode" .) "required" }}
  {{- $source.kind | default (and $source.url (not $source.path) | empty | ternary "file" "http") }}
{{- end }}
{{- end }}

{{/* Helm's YAML reads a bare `off` as false, which `default` turns back. */}}
{{- define "swirls-proxy.usersMode" -}}
{{- dig "users" "mode" "" .Values.config | default "off" }}
{{- end }}

{{/* Whether the pod may start without the Secret, as YAML. The injector decides that pod by pod. */}}
{{- define "swirls-proxy.secretOptional" -}}
{{- if dig "exchange" "client_secret_file" "" .Values.config }}false
{{- else }}{{ .secretOptional | default (empty (include "swirls-proxy.sourceKind" .)) }}
{{- end }}
{{- end }}

{{/* As a map: each source setting that config leaves open, and the Secret's key that fills it. */}}
{{- define "swirls-proxy.secretKeys" -}}
{{- $byKind := dict
      "clerk" (dict "secret_file" "secret")
      "supabase" (dict "secret_file" "password" "api_key_file" "api-key" "email" "email") }}
{{- if not .Values.credential.serviceAccountToken.audience }}
  {{- $_ := set $byKind "file" (dict "path" "token") }}
{{- end }}
{{- $open := dict }}
{{- range $setting, $key := get $byKind (include "swirls-proxy.sourceKind" .) | default dict }}
  {{- if not (dig "source" $setting "" $.Values.config) }}{{ $_ := set $open $setting $key }}{{ end }}
{{- end }}
{{- toJson $open }}
{{- end }}

{{/* Not empty if the source can't ask for a JWT without an audience. */}}
{{- define "swirls-proxy.needsAudience" -}}
{{- if has (include "swirls-proxy.sourceKind" .) (list "clerk" "gcp" "azure") }}true{{ end }}
{{- end }}

{{/* Stops the render where the sidecar could never get a JWT. */}}
{{- define "swirls-proxy.checkSource" -}}
{{- $kind := include "swirls-proxy.sourceKind" . }}
{{- $source := .Values.config.source | default dict }}
{{- $keys := include "swirls-proxy.secretKeys" . | fromJson | values | sortAlpha }}
{{- if and $keys (not .Values.credential.secretName) }}
  {{- fail (printf "The %s source needs a credential: set credential.secretName to a Secret that holds %s. For another source set config.source.kind; for users' JWTs alone set config.users.mode=required." $kind (join ", " $keys)) }}
{{- end }}
{{- if and $kind .Values.credential.serviceAccountToken.audience (or (ne $kind "file") $source.path) }}
  {{- fail "credential.serviceAccountToken and config.source each name a source of JWTs. Remove one." }}
{{- end }}
{{- if and (include "swirls-proxy.needsAudience" .) (not $source.audience) }}
  {{- fail (printf "The %s source needs config.source.audience: the audience that the token endpoint expects." $kind) }}
{{- end }}
{{- if and (has $kind (list "http" "supabase")) (not $source.url) }}
  {{- fail (printf "The %s source needs config.source.url." $kind) }}
{{- end }}
{{- if eq $kind "github" }}
  {{- $given := list }}
  {{- range .Values.extraEnv }}{{ $given = append $given .name }}{{ end }}
  {{- range list "ACTIONS_ID_TOKEN_REQUEST_URL" "ACTIONS_ID_TOKEN_REQUEST_TOKEN" }}
    {{- if not (has . $given) }}
      {{- fail (printf "The github source needs %s in extraEnv. Inside a workflow's job, use `swirls-proxy exec` instead of a sidecar." .) }}
    {{- end }}
  {{- end }}
{{- end }}
{{- end }}
