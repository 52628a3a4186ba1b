{{/* Live policy: the folders of rules and the stop file, which a running sidecar follows. */}}

{{- define "swirls-proxy.platformPolicyPath" -}}/etc/swirls-proxy-policy/platform{{- end }}
{{- define "swirls-proxy.teamPolicyPath" -}}/etc/swirls-proxy-policy/team{{- end }}
{{- define "swirls-proxy.stopFile" -}}/etc/swirls-proxy-stop/reason{{- end }}

{{/* A volume each: in a projected one, a ConfigMap that has gone would hold back the stop file. */}}
{{- define "swirls-proxy.liveVolumes" -}}
- name: swirls-proxy-platform-policy
  configMap:
    name: swirls-proxy-policy
    {{- /* The injector decides that namespace by namespace. */}}
    optional: {{ .policyOptional | default (not (.Values.livePolicy).required) }}
- name: swirls-proxy-team-policy
  configMap:
    name: swirls-proxy-team-policy
    optional: true
- name: swirls-proxy-stop
  downwardAPI:
    items:
      - path: {{ include "swirls-proxy.stopFile" . | base }}
        fieldRef:
          fieldPath: metadata.annotations['swirls-proxy/stop']
{{- end }}

{{- define "swirls-proxy.liveMounts" -}}
- {name: swirls-proxy-platform-policy, mountPath: {{ include "swirls-proxy.platformPolicyPath" . }}, readOnly: true}
- {name: swirls-proxy-team-policy, mountPath: {{ include "swirls-proxy.teamPolicyPath" . }}, readOnly: true}
- {name: swirls-proxy-stop, mountPath: {{ include "swirls-proxy.stopFile" . | dir }}, readOnly: true}
{{- end }}

{{/* As JSON, what live policy puts on top of `config`. */}}
{{- define "swirls-proxy.liveSettings" -}}
{{- $given := .Values.config.policy | default dict }}
{{- if eq (toJson (.Values.livePolicy).enabled) "false" }}
  {{- fail "livePolicy.enabled is false, so pods would ignore their ConfigMaps' rules and the annotation swirls-proxy/stop. Remove that line, or write livePolicy.enabled: true." }}
{{- else if $given.stop_file }}
  {{- fail "config.policy.stop_file would take the place of the annotation swirls-proxy/stop, which would then stop nothing. Remove that line, and stop pods with the annotation." }}
{{- end }}
{{- $folders := list (include "swirls-proxy.platformPolicyPath" .) (include "swirls-proxy.teamPolicyPath" .) }}
{{- $policy := dict "dir" (concat $folders ($given.dir | default list)) "stop_file" (include "swirls-proxy.stopFile" .) }}
{{- toJson (dict "policy" $policy) }}
{{- end }}
