{{/*
Whether a pod's own sidecar is the one that the chart's values describe, as CEL. It may differ only
as injector.allowedOverrides lets a labelled pod differ, in narrower rules, in resources that suffice, in its
probes' timing, and in its securityContext, which is for Pod Security to judge.
All of it must compile on Kubernetes 1.30.
*/}}
{{- define "swirls-proxy.trueSidecarVariables" -}}
- name: sidecar
  expression: dyn(variables.sidecars[0])
- name: env
  expression: variables.sidecar.?env.orValue([])
- name: usersModes
  expression: variables.env.filter(e, e.name == 'SWIRLS_PROXY_USERS__MODE').map(e, e.?value.orValue(''))
- name: usersOnly
  expression: variables.usersModes == ['required']
- name: mounts
  expression: |-
    variables.sidecar.?volumeMounts.orValue([]).map(m,
      [string(m.name), string(m.mountPath), string(m.?subPath.orValue('')), string(m.?subPathExpr.orValue(''))])
{{- end }}

{{- define "swirls-proxy.trueSidecarChecks" -}}
{{- $wanted := include "swirls-proxy.sidecarWithHoles" . | fromJson }}
{{- $allowed := .Values.injector.allowedOverrides }}
{{- if not (has "image" $allowed) }}
{{- $images := prepend ((.Values.guards).images | default list) (include "swirls-proxy.image" .) }}
- expression: {{ printf "variables.sidecar.image in %s" (toJson $images) | toJson }}
  message: {{ printf "The swirls-proxy sidecar must have the platform's image, %s." (join " or " $images) | toJson }}
{{- end }}
- expression: |-
    variables.sidecar.?restartPolicy.orValue('') == 'Always' &&
      !has(variables.sidecar.command) && !has(variables.sidecar.args) && !has(variables.sidecar.workingDir) &&
      variables.sidecar.?terminationMessagePath.orValue('/dev/termination-log') == '/dev/termination-log'
  message: The swirls-proxy sidecar must have restartPolicy Always, and no command, args, workingDir or terminationMessagePath of its own.
{{- $commands := list (include "swirls-proxy.startupHook" . | fromYaml).postStart.exec.command }}
{{- range list "startup" "live" "ready" }}{{ $commands = append $commands (list "/usr/local/bin/swirls-proxy" "probe" .) }}{{ end }}
- expression: |-
    [variables.sidecar.?startupProbe, variables.sidecar.?livenessProbe, variables.sidecar.?readinessProbe,
      variables.sidecar.?lifecycle.postStart, variables.sidecar.?lifecycle.preStop].all(action,
        !action.?exec.hasValue() || action.?exec.command.orValue([]) in {{ toJson $commands }})
  message: The probes and hooks of the swirls-proxy sidecar may run only its own `probe` command.
{{- with first $wanted.container.ports }}
- expression: variables.sidecar.?ports.orValue([]).exists(p, p.?name.orValue('') == '{{ .name }}' && p.containerPort == {{ .containerPort }})
  message: The swirls-proxy sidecar must declare port {{ .containerPort }} as {{ .name }}, by which the platform's monitoring finds it.
{{- end }}
{{ include "swirls-proxy.memoryCheck" "true" }}
{{- include "swirls-proxy.envChecks" (list . $wanted.container.env) }}
{{- include "swirls-proxy.mountChecks" (list . $wanted) }}
{{- end }}

{{/* Takes (list CONTEXT WANTED_ENV). */}}
{{- define "swirls-proxy.envChecks" -}}
{{- $root := first . }}
{{- $free := concat (list "SWIRLS_INJECTED_BY" "SWIRLS_PROXY_USERS__MODE") (($root.Values.guards).allowedEnv | default list) }}
{{- if not (include "swirls-proxy.setsNarrow" $root) }}
  {{- range list "ALLOW" "DENY" "LIMITS" "PROCEDURES" "MODE" }}{{ $free = append $free (print "SWIRLS_PROXY_POLICY__NARROW__" .) }}{{ end }}
{{- end }}
{{- /* The Kustomize component's. With any value, the sidecar doesn't start. */}}
{{- $free = concat $free (list "SWIRLS_PROXY_MOVE_POLICY__DIR_TO_ENV" "SWIRLS_PROXY_REMOVE_POLICY__STOP_FILE") }}
{{- $fixed := list }}
- expression: "!has(variables.sidecar.envFrom)"
  message: The swirls-proxy sidecar may have no envFrom, since admission can't see into it. Give its settings in env.
{{- range last . }}
{{- if or (has .name $free) (hasPrefix "<pod." (.value | default "")) }}
  {{- $free = append $free .name }}
{{- else }}
  {{- $fixed = append $fixed .name }}
  {{- $is := printf "e.?value.orValue('') == %s && !has(e.valueFrom)" (.value | default "" | toRawJson) }}
  {{- if .valueFrom }}{{ $is = include "swirls-proxy.celHas" (list "e.?valueFrom" .valueFrom) }}{{ end }}
- expression: |-
    variables.env.all(e, e.name != '{{ .name }}' || {{ $is }}) &&
      ({{ if hasPrefix "SWIRLS_PROXY_SOURCE__" .name }}variables.usersOnly || {{ end }}variables.env.exists(e, e.name == '{{ .name }}'))
  message: {{ printf "The swirls-proxy sidecar must have the platform's settings. Set %s to %s" .name (.valueFrom | default .value | toRawJson) | toJson }}
{{- end }}
{{- end }}
{{- /* The clouds' webhooks add variables to every container. */}}
{{- $others := printf "variables.env.filter(e, !(e.name in %s))" (toJson $fixed) }}
{{- $strays := printf "%s.filter(e, !(e.name in %s) && !e.name.matches('^(AWS|AZURE)_'))" $others (uniq $free | toJson) }}
- expression: |-
    {{ $strays }}.size() == 0
  messageExpression: |-
    'The swirls-proxy sidecar must have the platform\'s settings, and ' + {{ $strays }}[0].name + ' is not one of them. Remove it. A team\'s own rules go in the ConfigMap swirls-proxy-team-policy.'
{{- /* The sidecar repeats a bad value in its error, which would show a Secret's. */}}
- expression: |-
    {{ $others }}.all(e,
      !e.?valueFrom.secretKeyRef.hasValue() && !e.?value.orValue('').replace('$$', '').contains('$('))
  message: A variable that a team gives the swirls-proxy sidecar may not refer to a Secret or to another variable.
{{- $blanks := `variables.env.filter(e, e.name.startsWith('SWIRLS_PROXY_POLICY__NARROW__') && !has(e.valueFrom) &&
      e.?value.orValue('').matches(e.name.endsWith('ALLOW') ? r'^[][",\s]*$' : r'^[,\s]*$'))` }}
- expression: |-
    {{ $blanks }}.size() == 0
  messageExpression: |-
    {{ $blanks }}[0].name + ' is empty in the swirls-proxy sidecar, so it would restrict nothing. Remove it, or give it a value.'
{{- if eq (include "swirls-proxy.sourceKind" $root) "azure" }}
{{- include "swirls-proxy.azureChecks" (list $root (concat $fixed $free)) }}
{{- end }}

{{- $mode := include "swirls-proxy.usersMode" $root }}
{{- $modes := list $mode }}
{{- if has "users-mode" $root.Values.injector.allowedOverrides }}
  {{- $modes = include "swirls-proxy.tighterModes" $root | fromJsonArray }}
{{- end }}
{{- /* Helm's YAML reads a bare `off` as false. */}}
- expression: |-
    variables.usersModes.all(mode, (mode == 'false' ? 'off' : mode) in {{ toJson $modes }})
      {{- if ne $mode "off" }} && variables.usersModes.size() > 0{{ end }}
  message: The users.mode of the swirls-proxy sidecar must be {{ join " or " $modes }}.{{ include "swirls-proxy.issuersAdvice" $root }}
{{- end }}

{{/*
The azure source follows these variables, and nothing tells a team's from those of AKS's webhook.
So they may only send the pod's own token to Entra, which judges whether it may be that identity.
Takes (list CONTEXT NAMES_THAT_THE_PLATFORM_SETS_OR_FREES).
*/}}
{{- define "swirls-proxy.azureChecks" -}}
{{- $forms := dict
      "AZURE_AUTHORITY_HOST" (list `https://login[.](microsoftonline[.](com|us)|chinacloudapi[.]cn|partner[.]microsoftonline[.]cn)/?` "Microsoft Entra, such as https://login.microsoftonline.com/")
      "AZURE_FEDERATED_TOKEN_FILE" (list `/var/run/secrets/azure/[-a-z/]+` "a file in /var/run/secrets/azure")
      "AZURE_TENANT_ID" (list `[-0-9a-fA-F]{36}` "the id of a tenant") }}
{{- range $name, $form := $forms }}
{{- if not (has $name (last $)) }}
- expression: variables.env.all(e, e.name != '{{ $name }}' || e.?value.orValue('').matches('^{{ first $form }}$'))
  message: {{ $name }} in the swirls-proxy sidecar must be {{ last $form }}, or its credential could go elsewhere. Remove it, and let the workload identity webhook set it.
{{- end }}
{{- end }}
{{- if not (or (has "AZURE_CLIENT_ID" (last .)) (include "swirls-proxy.given" (list (first .).Values "source.client_id"))) }}
- expression: |-
    variables.env.all(e, e.name != 'AZURE_CLIENT_ID') || variables.env.exists(e, e.name == 'AZURE_FEDERATED_TOKEN_FILE')
  message: Without workload identity, AZURE_CLIENT_ID would let the swirls-proxy sidecar take any identity of its node. Remove it. The platform chooses one with config.source.client_id.
{{- end }}
{{- end }}

{{/* Takes (list CONTEXT WANTED_SIDECAR). */}}
{{- define "swirls-proxy.mountChecks" -}}
{{- $root := first . }}
{{- $wanted := last . }}
{{- /* A credential that is left out lets nothing through, and one that no setting names is unused. */}}
{{- $secretMount := list "swirls-proxy-secret" (include "swirls-proxy.secretPath" $root) "" "" }}
{{- $mounts := list $secretMount }}
{{- range $wanted.container.volumeMounts }}
{{- $mount := list .name .mountPath (.subPath | default "") (.subPathExpr | default "") }}
{{- $mounts = append $mounts $mount }}
{{- if not (has .name (list "swirls-proxy-secret" "swirls-proxy-token")) }}
- expression: {{ printf "%s in variables.mounts" (toRawJson $mount) | toJson }}
  message: {{ printf "The swirls-proxy sidecar must mount %s at %s, as the platform's does." .name .mountPath | toJson }}
{{- end }}
{{- end }}
{{- /* Kubernetes and the clouds' webhooks mount their tokens in every container. */}}
{{- $tokens := `^/var/run/secrets/(kubernetes[.]io|(pods[.])?eks[.]amazonaws[.]com|azure)/[a-z]+$` }}
{{- $strays := printf "variables.mounts.filter(m, !(m in %s) && !m[1].matches('%s'))" (uniq $mounts | toRawJson) $tokens }}
- expression: |-
    {{ $strays }}.size() == 0
  messageExpression: |-
    'The swirls-proxy sidecar may mount only what the platform\'s does. Remove its mount at ' + {{ $strays }}[0][1] + '.'

{{- $volumes := "object.spec.?volumes.orValue([])" }}
{{- range $wanted.volumes }}
{{- $source := omit . "name" }}
{{- if and (eq .name "swirls-proxy-secret") (not (has "secret" $root.Values.injector.allowedOverrides)) }}
  {{- $source = dict "secret" (dict "secretName" $root.Values.credential.secretName) }}
{{- else if and (eq .name "swirls-proxy-token") (not (has "audience" $root.Values.injector.allowedOverrides)) }}
  {{- $_ := set (first .projected.sources).serviceAccountToken "audience" $root.Values.credential.serviceAccountToken.audience }}
{{- end }}
{{- $is := include "swirls-proxy.celHas" (list "dyn(v)" $source) }}
{{- with .configMap }}
  {{- /* A list of items would leave files out, and an optional volume is emptied by a deletion. */}}
  {{- if not .items }}{{ $is = print $is " && !has(v.configMap.items)" }}{{ end }}
  {{- if not .optional }}{{ $is = print $is " && !v.configMap.?optional.orValue(false)" }}{{ end }}
{{- end }}
- expression: |-
    {{ $volumes }}.all(v, v.name != '{{ .name }}' || {{ $is }})
  message: The volume {{ .name }} must be as the platform's chart has it. Take it from the library chart or the Kustomize component, unchanged.
{{- end }}
- expression: |-
    !{{ include "swirls-proxy.policyRequired" $root }} ||
      {{ $volumes }}.exists(v, v.name == 'swirls-proxy-platform-policy' && !v.?configMap.optional.orValue(false))
  message: This namespace has a policy from the platform, which the swirls-proxy sidecar must require. Set livePolicy.required=true in the library chart's values, or add the Kustomize component require-policy.
{{- end }}
