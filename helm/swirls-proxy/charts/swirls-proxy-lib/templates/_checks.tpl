{{/*
Stops the render on values that fit the schema but would stop every new pod from starting,
or leave it open.
Each template takes the values.
*/}}
{{- define "swirls-proxy.checkValues" -}}
{{- range list "Image" "Blanks" "Variables" "Users" "Resources" "Memory" "Listen" "Urls" "Durations" "Policy" "Header" "Form" "Audit" "Ledger" }}
  {{- include (print "swirls-proxy.check" .) $ }}
{{- end }}
{{- end }}

{{- define "swirls-proxy.loopbackPattern" -}}(localhost|127(\.\d+){3}|\[::1\]){{- end }}

{{- define "swirls-proxy.checkImage" -}}
{{- if not (regexMatch `^([a-zA-Z0-9.-]+(:\d+)?/)?[a-z0-9._/-]*$` (.image.repository | default "")) }}
  {{- fail "image.repository must be a name alone, in lower case, such as registry.example.com/swirls-proxy. Put a tag in image.tag, and a digest in image.digest." }}
{{- end }}
{{- end }}

{{/* A setting that restricts would restrict nothing if it were passed over for being blank. */}}
{{- define "swirls-proxy.checkBlanks" -}}
{{- $examples := dict
      "policy.dir" `["/rules"]` "policy.stop_file" "" "users.issuers" `["https://clerk.example.com"]`
      "guard.required_header" "X-From-App" "audit.output" "stdout" "source.client_id" "ID" "source.audience" "AUDIENCE"
      "exchange.audience" "AUDIENCE" "exchange.scope" "SCOPE" "exchange.resource" "URL" "ledger.url" "rediss://HOST:6379" }}
{{- range $layer := list "policy" "policy.narrow" }}
  {{- $_ := set $examples (print $layer ".allow") `["workflows.get*"]` }}
  {{- $_ := set $examples (print $layer ".deny") `["secrets.*"]` }}
  {{- $_ := set $examples (print $layer ".limits") `["20/1h workflows.executeWorkflow"]` }}
{{- end }}
{{- range $setting, $example := $examples }}
  {{- $places := dict }}
  {{- $path := splitList "." $setting }}
  {{- $parent := $.config }}
  {{- range initial $path }}{{ $parent = get $parent . | default dict }}{{ end }}
  {{- if hasKey $parent (last $path) }}
    {{- $_ := set $places (print "config." $setting) (include "swirls-proxy.setting" (list $ $setting)) }}
  {{- end }}
  {{- range $.extraEnv }}
    {{- if and (not .valueFrom) (eq (include "swirls-proxy.variableName" .name) (include "swirls-proxy.variableName" (print "SWIRLS_PROXY_" $setting))) }}
      {{- $_ := set $places (print .name " in extraEnv") (.value | default "") }}
    {{- end }}
  {{- end }}
  {{- range $place, $text := $places }}
    {{- $mayBeNone := and (has (last $path) (list "deny" "limits")) (eq (nospace $text) "[]") }}
    {{- if and (regexMatch `^[][",\s]*$` $text) (not $mayBeNone) }}
      {{- $fix := empty $example | ternary "" (printf ", or write config.%s: %s" $setting $example) }}
      {{- fail (printf "%s is empty, so it would restrict nothing. Remove it%s." $place $fix) }}
    {{- end }}
  {{- end }}
{{- end }}
{{- end }}

{{- define "swirls-proxy.checkVariables" -}}
{{- $known := printf "^SWIRLS_PROXY_(CONFIG|%s)(__|$)" (include "swirls-proxy.settingVariables" . | splitList "\n" | join "|") }}
{{- range .extraEnv }}
  {{- $name := include "swirls-proxy.variableName" .name }}
  {{- if and (hasPrefix "SWIRLS_PROXY_" $name) (not (regexMatch $known $name)) }}
    {{- $fix := "Remove it, or put the setting under config" }}
    {{- range include "swirls-proxy.settingVariables" . | splitList "\n" }}
      {{- if eq (replace "_" "" $name) (print "SWIRLSPROXY" (replace "_" "" .)) }}{{ $fix = print "Write SWIRLS_PROXY_" . }}{{ end }}
    {{- end }}
    {{- fail (printf "extraEnv has %s, which is no setting. %s." .name $fix) }}
  {{- end }}
{{- end }}
{{- end }}

{{- define "swirls-proxy.checkUsers" -}}
{{- $mode := include "swirls-proxy.usersMode" (dict "Values" .) }}
{{- if and (ne $mode "off") (not (include "swirls-proxy.given" (list . "users.issuers"))) }}
  {{- fail (printf `config.users.mode is %s with no config.users.issuers, so a JWT from any issuer could choose who a call is from. Write config.users.issuers: ["https://clerk.example.com"], or ["*"] to take any issuer and verify none.` $mode) }}
{{- end }}
{{- end }}

{{- define "swirls-proxy.checkMemory" -}}
{{- $needed := include "swirls-proxy.neededMemory" . }}
{{- $limit := ((.resources).limits).memory }}
{{- if and $limit (lt (include "swirls-proxy.amount" $limit | float64) (include "swirls-proxy.amount" $needed | float64)) }}
  {{- fail (printf "resources.limits.memory (%v) is too little for %s connections, so an app could have the sidecar killed, and its spent limits would start again. Write resources.limits.memory: %s, or lower config.max_connections." $limit (include "swirls-proxy.connections" .) $needed) }}
{{- end }}
{{- end }}

{{- define "swirls-proxy.checkForm" -}}
{{- $exchange := .config.exchange | default dict }}
{{- range $name, $_ := $exchange.form }}
  {{- if has $name (list "grant_type" "subject_token" "subject_token_type") }}
    {{- fail (printf "config.exchange.form can't hold %s, which the proxy sends itself. Take it out." $name) }}
  {{- else if and (has $name (list "scope" "client_id")) (get $exchange $name) }}
    {{- fail (printf "config.exchange.form has %s, and config.exchange.%s is set too. Keep one." $name $name) }}
  {{- end }}
{{- end }}
{{- end }}

{{- define "swirls-proxy.checkResources" -}}
{{- $limits := (.resources).limits | default dict }}
{{- range $name, $request := (.resources).requests }}
  {{- $limit := get $limits $name }}
  {{- if and $request $limit (gt (include "swirls-proxy.amount" $request | float64) (include "swirls-proxy.amount" $limit | float64)) }}
    {{- fail (printf "resources.requests.%s (%v) is above resources.limits.%s (%v). Lower the request or raise the limit." $name $request $name $limit) }}
  {{- end }}
{{- end }}
{{- end }}

{{- define "swirls-proxy.checkListen" -}}
{{- $listen := .config.listen | default "localhost:8693" }}
{{- $isLocal := regexMatch (printf "^%s:" (include "swirls-proxy.loopbackPattern" .)) $listen }}
{{- if not (or $isLocal (include "swirls-proxy.isOn" (list . "allow_remote"))) }}
  {{- fail (printf "config.listen is %s, and anyone who reaches that would act as the workload. Use localhost, or set config.allow_remote=true." $listen) }}
{{- end }}
{{- $port := splitList ":" $listen | last | int }}
{{- $adminPort := include "swirls-proxy.adminAddress" (dict "Values" .) | splitList ":" | last | int }}
{{- if eq $port $adminPort }}
  {{- fail (printf "config.listen and config.admin.listen both have port %d. Move one of them." $port) }}
{{- else if gt (max $port $adminPort) 65535 }}
  {{- fail "The ports of config.listen and config.admin.listen can't be above 65535." }}
{{- end }}
{{- end }}

{{- define "swirls-proxy.checkUrls" -}}
{{- $protected := list "upstream.url" "exchange.issuer" "exchange.token_url" }}
{{- /* The settings that must be an origin, each with the path that the proxy overlooks. */}}
{{- $origins := dict "upstream.url" "/api" }}
{{- $kind := include "swirls-proxy.sourceKind" (dict "Values" .) }}
{{- if has $kind (list "clerk" "supabase" "github") }}{{ $protected = append $protected "source.url" }}{{ end }}
{{- if not (has $kind (list "" "file" "http")) }}
  {{- $_ := set $origins "source.url" (eq $kind "supabase" | ternary "/auth/v1" "") }}
{{- end }}
{{- $safe := printf `(?i)^(https:|http://%s(:\d+)?([/?]|$))` (include "swirls-proxy.loopbackPattern" .) }}

{{- range $setting := append $protected "source.url" | uniq }}
  {{- with include "swirls-proxy.setting" (list $ $setting) }}
    {{- if regexMatch `^https?://[^/?]*@` . }}
      {{- fail (printf "config.%s may not hold a user name or password. Take them out." $setting) }}
    {{- end }}
    {{- if and (hasKey $origins $setting) (not (regexMatch (printf `(?i)^https?://[^/?]+(%s)?/*$` (get $origins $setting)) .)) }}
      {{- fail (printf "config.%s must be an origin, with no path or query. Write %s." $setting (regexFind `^https?://[^/?]*` .)) }}
    {{- end }}
    {{- if and (has $setting $protected) (not (regexMatch $safe .)) (not (include "swirls-proxy.isOn" (list $ "allow_insecure"))) }}
      {{- fail (printf "config.%s would send a credential over plain HTTP. Use https, or set config.allow_insecure=true." $setting) }}
    {{- end }}
  {{- end }}
{{- end }}
{{- end }}

{{- define "swirls-proxy.checkDurations" -}}
{{- $zeroAllowed := list "drain_delay" "drain_timeout" "upstream.idle_timeout" "upstream.keep_warm" }}
{{- $neverAllowed := list "upstream.response_timeout" "exchange.idle_after" }}
{{- range $setting := concat $zeroAllowed $neverAllowed (list "upstream.connect_timeout" "exchange.timeout" "source.token_lifetime" "grants.default_life") }}
  {{- $text := include "swirls-proxy.setting" (list $ $setting) }}
  {{- if and $text (not (and (has $setting $neverAllowed) (has $text (list "never" "none")))) }}
    {{- $seconds := include "swirls-proxy.seconds" $text }}
    {{- if or (not $seconds) (gt (float64 $seconds) (mulf 365.25 24 3600)) }}
      {{- fail (printf "config.%s is not a duration. Write 30s, 5m, 1h or a number of seconds, up to a year." $setting) }}
    {{- else if not (or (float64 $seconds) (has $setting $zeroAllowed)) }}
      {{- fail (printf "config.%s must be longer than zero, such as 10s." $setting) }}
    {{- end }}
  {{- end }}
{{- end }}
{{- end }}

{{- define "swirls-proxy.checkPolicy" -}}
{{- $policy := .config.policy | default dict }}
{{- include "swirls-proxy.checkLayer" (list "config.policy" $policy) }}
{{- include "swirls-proxy.checkLayer" (list "config.policy.narrow" $policy.narrow) }}
{{- range $folder := $policy.dir }}
  {{- $mounted := false }}
  {{- range $.extraVolumeMounts }}
    {{- if hasPrefix (print (clean .mountPath) "/") (print (clean $folder) "/") }}{{ $mounted = true }}{{ end }}
  {{- end }}
  {{- if not $mounted }}
    {{- fail (printf "config.policy.dir names %s, which is on no volume. Mount one there with extraVolumes and extraVolumeMounts." $folder) }}
  {{- end }}
{{- end }}
{{- end }}

{{- define "swirls-proxy.checkHeader" -}}
{{- if not (regexMatch "^[-\\w!#$%&'*+.^`|~]*$" (include "swirls-proxy.setting" (list . "guard.required_header"))) }}
  {{- fail "config.guard.required_header must be a header's name: one word, such as X-From-App, with no colon or value." }}
{{- end }}
{{- end }}

{{- define "swirls-proxy.checkAudit" -}}
{{- $output := include "swirls-proxy.setting" (list . "audit.output") }}
{{- if not (has (lower $output) (list "" "off" "false" "no" "none" "stdout" "-")) }}
  {{- $unwritable := list }}
  {{- range .extraVolumes }}
    {{- if pick . "secret" "configMap" "projected" "downwardAPI" }}{{ $unwritable = append $unwritable .name }}{{ end }}
  {{- end }}
  {{- $writable := false }}
  {{- range .extraVolumeMounts }}
    {{- $inside := hasPrefix (print (clean .mountPath) "/") (clean $output) }}
    {{- $isMountedFile := and (or .subPath .subPathExpr) (eq .mountPath $output) }}
    {{- if and (or $inside $isMountedFile) (not .readOnly) (not (has .name $unwritable)) }}{{ $writable = true }}{{ end }}
  {{- end }}
  {{- if not $writable }}
    {{- fail "config.audit.output names a file on no writable volume, and the sidecar's own files are read-only. Write stdout, or mount a volume there with extraVolumes and extraVolumeMounts." }}
  {{- end }}
{{- end }}
{{- end }}
