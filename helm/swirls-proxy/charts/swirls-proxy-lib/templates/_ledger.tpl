{{/* Joins config.ledger to the Secrets that `ledger` names. Each template takes the values. */}}

{{/* As JSON, {key, password}: for each Secret that is named, its {secret, volume, path}. */}}
{{- define "swirls-proxy.ledgerParts" -}}
{{- $parts := dict }}
{{- range $part, $secret := dict "key" (.ledger).keySecretName "password" (.ledger).passwordSecretName }}
  {{- if $secret }}
    {{- $volume := print "swirls-proxy-ledger-" $part }}
    {{- $_ := set $parts $part (dict "secret" $secret "volume" $volume "path" (print "/var/run/secrets/" $volume)) }}
  {{- end }}
{{- end }}
{{- toJson $parts }}
{{- end }}

{{/* As JSON, the settings that those Secrets fill. config.ledger wins, for a key of another name. */}}
{{- define "swirls-proxy.ledgerFiles" -}}
{{- $files := dict }}
{{- range $name, $part := include "swirls-proxy.ledgerParts" . | fromJson }}
  {{- $_ := set $files (print $name "_file") (print $part.path "/" $name) }}
{{- end }}
{{- toJson $files }}
{{- end }}

{{- define "swirls-proxy.checkLedger" -}}
{{- $url := include "swirls-proxy.setting" (list . "ledger.url") }}
{{- $safe := printf `^(rediss:|redis://([^/@]*@)?%s(:\d+)?(/|$))` (include "swirls-proxy.loopbackPattern" .) }}
{{- if not (include "swirls-proxy.given" (list . "ledger.url")) }}
  {{- if or .config.ledger (include "swirls-proxy.ledgerParts" . | fromJson) }}
    {{- fail "The ledger has settings but no store, so each pod would keep its own handles and counts. Write config.ledger.url: rediss://HOST:6379, or remove ledger and config.ledger." }}
  {{- end }}
{{- else if regexMatch `^rediss?://[^:@]*:.*@` $url }}
  {{- fail "config.ledger.url may not hold a password, since anyone who can read a pod would see it. Take it out, and write ledger.passwordSecretName: swirls-proxy-ledger, for a Secret that holds password." }}
{{- else if not (or (.ledger).keySecretName (include "swirls-proxy.given" (list . "ledger.key_file"))) }}
  {{- fail "config.ledger.url needs the key that seals what is stored. Write ledger.keySecretName: swirls-proxy-ledger, for a Secret that holds key." }}
{{- else if and (regexMatch `^rediss?://[^/@]+@` $url) (not (or (.ledger).passwordSecretName (include "swirls-proxy.given" (list . "ledger.password_file")))) }}
  {{- fail "config.ledger.url names a user, who needs a password. Write ledger.passwordSecretName: swirls-proxy-ledger, for a Secret that holds password." }}
{{- else if and $url (not (regexMatch $safe $url)) (not (include "swirls-proxy.isOn" (list . "allow_insecure"))) }}
  {{- fail "config.ledger.url would send the store's password with no TLS. Use rediss://, or set config.allow_insecure=true." }}
{{- end }}
{{- end }}

{{/* Not empty if the values set a limit that each pod would count for itself. */}}
{{- define "swirls-proxy.countsAlone" -}}
{{- $limits := list }}
{{- range list "policy.limits" "policy.narrow.limits" }}{{ $limits = append $limits (include "swirls-proxy.given" (list $ .)) }}{{ end }}
{{- range .policies }}{{ $limits = append $limits .limits }}{{ end }}
{{- if and (without (compact $limits) "[]") (not (include "swirls-proxy.given" (list . "ledger.url"))) }}true{{ end }}
{{- end }}
