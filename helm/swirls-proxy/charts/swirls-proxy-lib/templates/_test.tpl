{{/* A whole object, for a template of an app's chart: `helm test` then asks the image about its values. */}}
{{- define "swirls-proxy.testPod" -}}
{{- $name := print (.Release.Name | trunc 45 | trimSuffix "-") "-swirls-proxy-test" }}
{{- $sidecar := include "swirls-proxy.container" . | fromYamlArray | first }}
{{- include "swirls-proxy.testPodOf" (list . (dict "name" $name) $sidecar list) }}
{{- end }}

{{/* Takes (list CONTEXT METADATA SIDECAR POLICY_FILES). */}}
{{- define "swirls-proxy.testPodOf" -}}
{{- $metadata := index . 1 }}
{{- $sidecar := index . 2 }}
{{- $files := last . }}
{{- with first . }}

{{- /* It goes without all that needs a credential, or a volume from a team's namespace. */}}
{{- $env := list (dict "name" "SWIRLS_PROXY_USERS__MODE" "value" "required") }}
{{- if has (include "swirls-proxy.given" (list .Values "users.issuers")) (list "" "valueFrom") }}
  {{- $env = append $env (dict "name" "SWIRLS_PROXY_USERS__ISSUERS" "value" `["*"]`) }}
{{- end }}
{{- range $sidecar.env }}
  {{- $needsMore := regexMatch "^SWIRLS_PROXY_(SOURCE__.*|LEDGER__.*|USERS__MODE|POLICY__DIR|.*_FILE|AUDIT__OUTPUT)$" .name }}
  {{- if and (hasPrefix "SWIRLS_PROXY_" .name) .value (not $needsMore) (not (hasPrefix "<pod." .value)) }}
    {{- $env = append $env . }}
  {{- end }}
{{- end }}

{{- /* The policies come as annotations, so that the test is one object. A folder holds 256 files. */}}
{{- $annotations := dict "helm.sh/hook" "test" "helm.sh/hook-delete-policy" "before-hook-creation" }}
{{- $items := list }}
{{- $folders := list }}
{{- range $index, $file := $files }}
  {{- $key := printf "policies-%d" $index }}
  {{- $_ := set $annotations $key $file }}
  {{- $field := dict "fieldPath" (printf "metadata.annotations['%s']" $key) }}
  {{- $items = append $items (dict "path" (printf "%d/%s.yaml" (div $index 256) $key) "fieldRef" $field) }}
  {{- $folders = append $folders (printf "/test/%d" (div $index 256)) }}
{{- end }}
{{- with $folders }}
  {{- $env = append $env (dict "name" "SWIRLS_PROXY_POLICY__DIR" "value" (uniq . | toJson)) }}
{{- end -}}
# For `helm test`: the image can be pulled, and it starts with these settings and policies.
apiVersion: v1
kind: Pod
metadata:
  {{- merge (dict "namespace" .Release.Namespace "annotations" $annotations) $metadata | toYaml | nindent 2 }}
spec:
  restartPolicy: Never
  # Otherwise a pod whose image can't be pulled waits for ever.
  activeDeadlineSeconds: 90
  automountServiceAccountToken: false
  enableServiceLinks: false
  {{- with .Values.imagePullSecrets }}
  imagePullSecrets: {{ toJson . }}
  {{- end }}
  containers:
    - name: test
      image: {{ include "swirls-proxy.image" . | quote }}
      args: [exec, --, /usr/local/bin/swirls-proxy, --version]
      resources: {{ .Values.resources | default dict | toJson }}
      volumeMounts: [{name: policies, mountPath: /test, readOnly: true}]
      {{- set (pick $sidecar "imagePullPolicy" "securityContext" "terminationMessagePolicy") "env" $env | toYaml | nindent 6 }}
  volumes:
    - name: policies
      downwardAPI:
        items: {{ toJson $items }}
{{- end }}
{{- end }}
