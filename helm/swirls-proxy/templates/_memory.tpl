{{/*
A validation that the sidecar has the memory for its connections. With less, an app could have it
killed, and the spent limits would start again. Takes the CEL of when it applies.
*/}}
{{- define "swirls-proxy.memoryCheck" -}}
{{- $sum := include "swirls-proxy.memorySum" . | fromJson }}
{{- $given := "c.?env.orValue([]).filter(e, e.name == 'SWIRLS_PROXY_MAX_CONNECTIONS' && e.?value.orValue('').matches('^[0-9]{1,9}$'))" }}
{{- $connections := printf "(%s.size() == 1 ? int(%s[0].value) : %d)" $given $given (int $sum.defaultConnections) }}
{{- $past := printf "(%[1]s > %[2]d ? %[1]s - %[2]d : 0)" $connections (int $sum.sizedFor) }}
{{- $needed := printf "string((%d + %d * %s + %d * %s + 1023) / 1024) + 'Mi'" (int $sum.fixed) (int $sum.perConnection) $connections (int $sum.morePastThat) $past -}}
- expression: |-
    !({{ . }}) || variables.sidecars.all(c,
      [dyn(c).?resources.limits.memory, dyn(object.spec).?resources.limits.memory].all(limit,
        !limit.hasValue() || !quantity(string(limit.value())).isLessThan(quantity({{ $needed }}))))
  messageExpression: |-
    'The swirls-proxy sidecar has too little memory for its connections. Its resources.limits.memory, and any of the pod, must be at least ' +
      variables.sidecars.map(c, {{ $needed }})[0] + '.'
{{- end }}
