{{/*
The library chart's sidecar as JSON {container, volumes}, with holes where pods differ.
A hole is the string "<pod.NAME>", which becomes the CEL variable NAME (see _variables.tpl).
*/}}
{{- define "swirls-proxy.sidecarWithHoles" -}}
{{- $values := pick .Values "image" "resources" "config" "credential" "ledger" "caBundle" "extraEnv" "extraVolumes" "extraVolumeMounts" "readinessProbe" "startupHook" "livePolicy" | deepCopy }}
{{- $allowed := .Values.injector.allowedOverrides }}
{{- $holes := dict }}

{{- /* A value that no pod may supply stays as it is, so that the library reports its absence. */}}
{{- if and (include "swirls-proxy.mountsSecret" .) (or .Values.credential.secretName (has "secret" $allowed)) }}
  {{- $_ := set $values.credential "secretName" "<pod.secret>" }}
{{- end }}
{{- if and (include "swirls-proxy.sourceKind" .) (has "audience" $allowed) }}
  {{- $_ := set $holes "source" (dict "audience" "<pod.audience>") }}
{{- end }}
{{- if .Values.credential.serviceAccountToken.audience }}
  {{- $_ := set $values.credential.serviceAccountToken "audience" "<pod.tokenAudience>" }}
{{- end }}

{{- if and .Values.injector.enabled (or (has "policy-allow" $allowed) (has "policy-deny" $allowed)) }}
  {{- if include "swirls-proxy.setsNarrow" . }}
    {{- fail "policy.narrow is where the policy-allow and policy-deny annotations go, so a pod could replace it. Move its rules to config.policy.allow and config.policy.deny." }}
  {{- end }}
  {{- $_ := set $holes "policy" (dict "narrow" (dict "allow" "<pod.policyAllow>" "deny" "<pod.policyDeny>")) }}
{{- end }}

{{- /* Under `required` the mode decides whether there is a source, and can't be tightened anyway. */}}
{{- if ne (include "swirls-proxy.usersMode" .) "required" }}
  {{- $_ := set $holes "users" (dict "mode" "<pod.usersMode>") }}
{{- end }}
{{- $_ := set $values "config" (mergeOverwrite $values.config $holes) }}

{{- $requests := dict "cpu" "<pod.cpuRequest>" "memory" "<pod.memoryRequest>" }}
{{- $limits := dict "cpu" "<pod.cpuLimit>" "memory" "<pod.memoryLimit>" }}
{{- $_ := set $values "resources" (mergeOverwrite ($values.resources | default dict) (dict "requests" $requests "limits" $limits)) }}

{{- $context := dict "Values" $values "givenValues" .Values "Chart" .Chart "secretOptional" "<pod.usersOnly>" "policyOptional" "<pod.policyOptional>" }}
{{- $container := include "swirls-proxy.container" $context | fromYamlArray | first }}
{{- $volumes := include "swirls-proxy.volumes" $context | fromYamlArray }}
{{- /* Of two releases that select one pod, each can so tell whether the other came last. */}}
{{- $_ := set $container "env" (prepend $container.env (dict "name" "SWIRLS_INJECTED_BY" "value" (include "swirls-proxy.release" .))) }}
{{- toJson (dict "container" (set $container "image" "<pod.image>") "volumes" $volumes) }}
{{- end }}

{{- define "swirls-proxy.mountsSecret" -}}
{{- if or .Values.credential.secretName (include "swirls-proxy.secretKeys" . | fromJson) }}true{{ end }}
{{- end }}

{{/* Not empty if policy.narrow is the chart's, and so not for a pod to fill. */}}
{{- define "swirls-proxy.setsNarrow" -}}
{{- if omit (dig "policy" "narrow" dict .Values.config) "procedures" }}true{{ end }}
{{- range .Values.extraEnv }}{{ if hasPrefix "SWIRLS_PROXY_POLICY__NARROW" .name }}true{{ end }}{{ end }}
{{- end }}

{{/* As JSON, the chart's users.mode and those after it, which need issuers. */}}
{{- define "swirls-proxy.tighterModes" -}}
{{- $modes := list "off" }}
{{- if include "swirls-proxy.given" (list .Values "users.issuers") }}
  {{- $modes = get (dict "off" (list "off" "optional" "required") "optional" (list "optional" "required") "required" (list "required")) (include "swirls-proxy.usersMode" .) }}
{{- end }}
{{- toJson $modes }}
{{- end }}

{{/* The end of a message about users.mode. */}}
{{- define "swirls-proxy.issuersAdvice" -}}
{{- if not (include "swirls-proxy.given" (list .Values "users.issuers")) }} Another needs config.users.issuers in the platform's chart, such as ["https://clerk.example.com"], or any JWT could choose the identity.{{ end }}
{{- end }}
