{{/* Reads the value `policies`. */}}

{{/* As JSON, the namespaces that it lists. */}}
{{- define "swirls-proxy.listedNamespaces" -}}
{{- $namespaces := list }}
{{- range .Values.policies }}{{ $namespaces = concat $namespaces .namespaces }}{{ end }}
{{- $namespaces | default list | uniq | sortAlpha | toJson }}
{{- end }}

{{/*
As JSON, those that are gone or going, where a ConfigMap would fail the whole upgrade. With no
cluster to ask, lookup finds no namespace at all, and then none counts as missing.
*/}}
{{- define "swirls-proxy.missingNamespaces" -}}
{{- $listed := without (include "swirls-proxy.listedNamespaces" . | fromJsonArray) .Release.Namespace }}
{{- $missing := list }}
{{- range $listed }}
  {{- if ne (dig "status" "phase" "" (lookup "v1" "Namespace" "" .)) "Active" }}{{ $missing = append $missing . }}{{ end }}
{{- end }}
{{- $seesCluster := false }}
{{- range $missing | empty | ternary list (list .Release.Namespace "default") }}
  {{- if not $seesCluster }}{{ $seesCluster = not (empty (lookup "v1" "Namespace" "" .)) }}{{ end }}
{{- end }}
{{- $seesCluster | ternary $missing list | toJson }}
{{- end }}

{{/* Not empty if only the platform may write the ConfigMaps. That needs none of the sidecar's values. */}}
{{- define "swirls-proxy.policyIsGuarded" -}}
{{- $byDefault := and .Values.policies (not (kindIs "bool" (.Values.guards).enabled)) }}
{{- if or (include "swirls-proxy.guardsEnabled" .) (and $byDefault (semverCompare ">=1.30.0-0" .Capabilities.KubeVersion.Version)) }}true{{ end }}
{{- end }}

{{/* As JSON, a selector of the listed namespaces. */}}
{{- define "swirls-proxy.listedSelector" -}}
{"matchExpressions": [{"key": "kubernetes.io/metadata.name", "operator": "In", "values": {{ include "swirls-proxy.listedNamespaces" . }}}]}
{{- end }}

{{/* An entry as the proxy's policy file. */}}
{{- define "swirls-proxy.policyFile" -}}
{{- $layer := dict "mode" (.mode | default "enforce") }}
{{- range $list, $rules := pick . "allow" "deny" "limits" "procedures" }}{{ if $rules }}{{ $_ := set $layer $list $rules }}{{ end }}{{ end }}
{{- toYaml $layer }}
{{- end }}

{{/* An entry's digest, as the proxy reports it in policy_info. Only the proxy can tell it with procedures. */}}
{{- define "swirls-proxy.policyDigest" -}}
{{- $bytes := list (eq (.mode | default "enforce") "enforce" | ternary "\x01" "\x00") }}
{{- range $index, $list := list "allow" "deny" "limits" }}
  {{- range get $ $list | default list }}
    {{- $bytes = append $bytes (printf "\xff%c%s" $index (include "swirls-proxy.bareRule" .)) }}
  {{- end }}
{{- end }}
{{- if not .procedures }}{{ join "" $bytes | sha256sum | trunc 12 }}{{ end }}
{{- end }}

{{/* As JSON, {NAMESPACE: {FILE_NAME: {text, digest}}}. Stops the render on a bad entry. */}}
{{- define "swirls-proxy.policyFiles" -}}
{{- $namespaces := dict }}
{{- range $index, $entry := .Values.policies }}
  {{- $place := printf "policies[%d]" $index }}
  {{- if and (hasKey $entry "allow") (not $entry.allow) }}
    {{- fail (printf "%s.allow is empty, which would allow everything. Give it a rule or remove it. To deny every call, deny \"* *\"." $place) }}
  {{- else if not (or $entry.allow $entry.deny $entry.limits) }}
    {{- fail (printf "%s has no rules. Give it allow, deny or limits. To lift a policy, keep its rules and set mode: observe." $place) }}
  {{- end }}
  {{- include "swirls-proxy.checkLayer" (list $place $entry) }}
  {{- $file := dict "text" (include "swirls-proxy.policyFile" $entry) "digest" (include "swirls-proxy.policyDigest" $entry) }}
  {{- range $entry.namespaces }}
    {{- $files := get $namespaces . | default dict }}
    {{- $name := $entry.name | default "policy" }}
    {{- if hasKey $files (print $name ".yaml") }}{{ $name = printf "%s.%d" $name (add1 (len $files)) }}{{ end }}
    {{- $_ := set $namespaces . (set $files (print $name ".yaml") $file) }}
  {{- end }}
{{- end }}
{{- toJson $namespaces }}
{{- end }}
