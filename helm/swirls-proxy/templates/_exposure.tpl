{{/* The ways by which an app could come by the sidecar's credential, as CEL. */}}

{{/*
Variables that find the containers which could read it. `exposed` has a list for each: its name, then each way.
Takes (list CONTAINERS SECRET_NAMES TOKEN_AUDIENCES), each as CEL.
Any of extraVolumes may hold it. They are known by their prefix.
*/}}
{{- define "swirls-proxy.exposure" -}}
- name: secrets
  expression: |-
    ({{ index . 1 }}).filter(name, name != '')
- name: audiences
  expression: |-
    ({{ index . 2 }}).filter(audience, audience != '')
- name: credentialVolumes
  expression: |-
    object.spec.?volumes.orValue([]).filter(v,
      v.name.startsWith('swirls-proxy-') && v.name != 'swirls-proxy-ca' ||
      v.?secret.secretName.orValue('') in variables.secrets ||
      v.?projected.sources.orValue([]).exists(s,
        s.?secret.name.orValue('') in variables.secrets ||
        s.?serviceAccountToken.audience.orValue('') in variables.audiences)
    ).map(v, v.name)
- name: exposed
  expression: |-
    {{ index . 0 }}.map(c, [string(c.name)] +
      c.?volumeMounts.orValue([]).filter(m, m.name in variables.credentialVolumes).map(m, 'its mount of ' + m.name) +
      c.?env.orValue([]).filter(e, e.?valueFrom.secretKeyRef.name.orValue('') in variables.secrets).map(e, 'its variable ' + e.name) +
      c.?envFrom.orValue([]).filter(e, e.?secretRef.name.orValue('') in variables.secrets).map(e, 'its envFrom of ' + e.secretRef.name)
    ).filter(found, found.size() > 1)
{{- end }}

{{/* As JSON, the Secrets that the values name as the sidecar's alone. Takes the values. */}}
{{- define "swirls-proxy.guardedSecrets" -}}
{{- $named := list .credential.secretName (.ledger).keySecretName (.ledger).passwordSecretName }}
{{- concat ((.guards).secrets | default list) $named | compact | uniq | toJson }}
{{- end }}

{{/* The variables of "exposure" for any pod, by what its sidecar and the chart name. Takes (list CONTEXT CONTAINERS). */}}
{{- define "swirls-proxy.exposureOfAnyPod" -}}
{{- $values := (first .).Values }}
{{- $secrets := include "swirls-proxy.guardedSecrets" $values | fromJsonArray }}
{{- range $values.extraEnv }}
  {{- if hasPrefix "SWIRLS_PROXY_" .name }}{{ $secrets = append $secrets ((.valueFrom).secretKeyRef).name }}{{ end }}
{{- end }}
{{- range $values.extraVolumes }}
  {{- $secrets = append $secrets (.secret).secretName }}
  {{- range (.projected).sources }}{{ $secrets = append $secrets (.secret).name }}{{ end }}
{{- end }}
{{- $own := "object.spec.?volumes.orValue([]).filter(v, v.name.matches('^swirls-proxy-(%s)$')).map(v, v.%s.orValue(''))" }}
{{- $secrets = printf "%s + %s" (printf $own "secret|ledger-key|ledger-password" "?secret.secretName") (compact $secrets | uniq | toJson) }}
{{- $audiences := printf "%s + [%s]" (printf $own "token" "?projected.sources[?0].?serviceAccountToken.audience") (toJson $values.credential.serviceAccountToken.audience) }}
{{- include "swirls-proxy.exposure" (list (last .) $secrets $audiences) }}
{{- end }}

{{- define "swirls-proxy.exposureCheck" -}}
- expression: variables.exposed.size() == 0
  messageExpression: |-
    'The container ' + variables.exposed[0][0] + ' could read the credential or the ledger\'s secrets, and so bypass the swirls-proxy sidecar. Remove ' +
      variables.exposed[0][1] + ', and keep the app\'s own secrets in another Secret.'
{{- end }}

{{/* Validations of a pod that has the sidecar. Takes (list CONTEXT WHETHER_TEAMS_ARE_DISTRUSTED). */}}
{{- define "swirls-proxy.isolationChecks" -}}
- expression: "!object.spec.?hostNetwork.orValue(false)"
  message: A pod with hostNetwork can't have the swirls-proxy sidecar, because everything on the node could use its token. Remove one of the two.
- expression: "!object.spec.?hostPID.orValue(false)"
  message: A pod with hostPID can't have the swirls-proxy sidecar, because the app could read its credential through /proc. Remove one of the two.
- expression: "!object.spec.?shareProcessNamespace.orValue(false)"
  message: A pod with shareProcessNamespace can't have the swirls-proxy sidecar, because the app could read its credential through /proc. Remove one of the two. With kubectl debug --copy-to, add --share-processes=false.
{{- $ownResolver := "!has(object.spec.dnsConfig) || !has(object.spec.dnsConfig.nameservers) && !has(object.spec.dnsConfig.searches)" }}
{{- with include "swirls-proxy.plainHosts" (first .) | fromJsonArray }}
- expression: |-
    object.spec.?hostAliases.orValue([]).all(alias, alias.?hostnames.orValue([]).all(name, !(name.lowerAscii() in {{ toJson . }})))
  message: The swirls-proxy sidecar calls {{ join " and " . }} with no TLS, so this pod's hostAliases could send its credential elsewhere. Remove that alias.
- expression: {{ toJson $ownResolver }}
  message: The swirls-proxy sidecar calls {{ join " and " . }} with no TLS, so this pod's dnsConfig could send its credential elsewhere. Remove its nameservers and searches.
{{- end }}
{{- /* The bundle is a ConfigMap of the team's, so TLS proves nothing against the team. */}}
{{- if and (last .) (first .).Values.caBundle.configMapName }}
- expression: {{ printf "!has(object.spec.hostAliases) && (%s)" $ownResolver | toJson }}
  message: The swirls-proxy sidecar trusts this namespace's CA bundle, so hostAliases or dnsConfig could send its credential elsewhere. Remove the aliases, nameservers and searches.
{{- end }}
{{- end }}

{{/* As JSON, the names that allow_insecure lets the sidecar call with no TLS to vouch for them. */}}
{{- define "swirls-proxy.plainHosts" -}}
{{- $urls := list }}
{{- if include "swirls-proxy.isOn" (list .Values "allow_insecure") }}
  {{- $urls = dig "users" "issuers" list .Values.config }}
  {{- range $setting := list "upstream.url" "exchange.issuer" "exchange.token_url" "source.url" "ledger.url" }}
    {{- $urls = append $urls (include "swirls-proxy.given" (list $.Values $setting)) }}
  {{- end }}
{{- end }}
{{- $hosts := list }}
{{- range compact $urls }}
  {{- $host := regexFind `^(http|redis)://([^/@]*@)?[-\w.]+` (lower .) | regexFind `[-\w.]*$` | trimSuffix "." }}
  {{- if not (regexMatch `^(localhost|[0-9.]*)$` $host) }}{{ $hosts = append $hosts $host }}{{ end }}
{{- end }}
{{- uniq $hosts | toJson }}
{{- end }}
