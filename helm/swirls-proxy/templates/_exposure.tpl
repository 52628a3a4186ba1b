{{/*
CEL variables that find the containers which could read the sidecar's credential.
Takes (list CONTAINERS SECRET_NAME TOKEN_AUDIENCE), each as CEL.
Any of extraVolumes may hold it. They are known by their prefix, which holds for older pods too.
*/}}
{{- define "swirls-proxy.exposure" -}}
{{- $secret := index . 1 -}}
- name: credentialVolumes
  expression: |-
    object.spec.?volumes.orValue([]).filter(v,
      v.name.startsWith('swirls-proxy-') && v.name != 'swirls-proxy-ca' ||
      v.?secret.secretName == optional.of({{ $secret }}) ||
      v.?projected.sources.orValue([]).exists(s,
        s.?secret.name == optional.of({{ $secret }}) ||
        {{ index . 2 }} != '' && s.?serviceAccountToken.audience == optional.of({{ index . 2 }}))
    ).map(v, v.name)
- name: exposed
  expression: |-
    {{ index . 0 }}.filter(c,
      c.?volumeMounts.orValue([]).exists(m, m.name in variables.credentialVolumes) ||
      c.?env.orValue([]).exists(e, e.?valueFrom.secretKeyRef.name == optional.of({{ $secret }})) ||
      c.?envFrom.orValue([]).exists(e, e.?secretRef.name == optional.of({{ $secret }}))
    ).map(c, c.name)
{{- end }}

{{- define "swirls-proxy.exposureCheck" -}}
- expression: variables.exposed.size() == 0
  messageExpression: |-
    'The container ' + variables.exposed[0] + ' could read the credential of the swirls-proxy sidecar, and so bypass it. Remove that mount or variable, and keep the app\'s own secrets in another Secret.'
{{- end }}
