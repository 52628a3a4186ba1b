{{/*
Whether a pod's request can be granted, as CEL validations. The mutating policy leaves a pod that
fails one alone, since patching in a bad value would end in an obscure error; the validating
policy then refuses it with the message.
*/}}
{{- define "swirls-proxy.requestChecks" -}}
{{- $allowed := .Values.injector.allowedOverrides }}
{{- $keys := list }}
{{- range $allowed }}{{ $keys = append $keys (print "swirls-proxy/" .) }}{{ end }}
{{- $strays := printf "variables.annotations.filter(key, key.startsWith('swirls-proxy/') && !(key in %s))" (toJson $keys) }}
{{- $ports := list }}
{{- range list "swirls-proxy.proxyAddress" "swirls-proxy.adminAddress" }}
  {{- $ports = append $ports (include . $ | splitList ":" | last) }}
{{- end }}
{{- $modes := get (dict "off" (list "off" "optional" "required") "optional" (list "optional" "required") "required" (list "required")) (include "swirls-proxy.usersMode" .) -}}

- expression: "!object.spec.?hostNetwork.orValue(false)"
  message: A pod with hostNetwork can't have the swirls-proxy sidecar, because everything on the node could use its token. Remove hostNetwork or the label.
- expression: "!object.spec.?hostPID.orValue(false)"
  message: A pod with hostPID can't have the swirls-proxy sidecar, because the app could read its credential through /proc. Remove hostPID or the label.
- expression: "!object.spec.?shareProcessNamespace.orValue(false)"
  message: A pod with shareProcessNamespace can't have the swirls-proxy sidecar, because the app could read its credential through /proc. Remove shareProcessNamespace or the label.
- expression: object.spec.?os.name.orValue('linux') == 'linux'
  message: The swirls-proxy sidecar runs only on Linux. Remove the label from this pod.
- expression: object.spec.containers.all(c, c.name != 'swirls-proxy')
  message: The container name swirls-proxy is kept for the sidecar. Rename the container, or remove it if it is the proxy.
- expression: variables.apps.all(c, c.?ports.orValue([]).all(p, !(p.containerPort in [{{ join ", " $ports }}])))
  message: The swirls-proxy sidecar listens on ports {{ join " and " $ports }}, and a container of this pod declares one of them. Move it to another port.

- expression: |-
    {{ $strays }}.size() == 0
  messageExpression: |-
    'The annotation ' + {{ $strays }}[0] + ' is not allowed. The chart\'s injector.allowedOverrides permits: {{ join ", " $allowed | default "none" }}.'

{{- if include "swirls-proxy.mountsSecret" . }}
- expression: "'swirls-proxy/secret' in variables.annotations || variables.secret != ''"
  message: The swirls-proxy chart names no default Secret. Name one in the annotation swirls-proxy/secret.
- expression: "!format.dns1123Subdomain().validate(variables.secret).hasValue()"
  message: The annotation swirls-proxy/secret must be the name of a Secret in the pod's namespace.
{{- else }}
- expression: "!('swirls-proxy/secret' in variables.annotations)"
  message: The annotation swirls-proxy/secret has no effect, because the chart's source reads no Secret. Remove it.
{{- end }}

{{- if include "swirls-proxy.sourceKind" . }}
- expression: variables.annotations[?'swirls-proxy/audience'].orValue('-').matches('^[!-~]{1,256}$')
  message: The annotation swirls-proxy/audience must be one audience with no spaces, such as swirls:aud:1234.
{{- else }}
- expression: "!('swirls-proxy/audience' in variables.annotations)"
  message: The annotation swirls-proxy/audience has no effect, because the chart gives workloads no JWT of their own. Remove it.
{{- end }}
{{- if include "swirls-proxy.needsAudience" . }}
- expression: variables.usersOnly || variables.audience != ''
  message: The swirls-proxy chart names no default audience. Give one in the annotation swirls-proxy/audience.
{{- end }}

- expression: variables.callers.all(name, variables.apps.exists(c, c.name == name))
  messageExpression: |-
    'The annotation swirls-proxy/containers must list containers of this pod, with commas between them. It has: ' + variables.apps.map(c, c.name).join(', ') + '.'
- expression: |-
    !('swirls-proxy/cpu' in variables.annotations) ||
      variables.cpuRequest.matches('^([0-9]{1,6}m|[0-9]{1,3}([.][0-9]{1,3})?)$') && quantity(variables.cpuRequest).isGreaterThan(quantity('0'))
  message: The annotation swirls-proxy/cpu must be an amount of CPU above zero, such as 100m or 0.5.
- expression: |-
    !('swirls-proxy/memory' in variables.annotations) ||
      variables.memoryLimit.matches('^[0-9]{1,12}([.][0-9]{1,3})?(k|M|G|Ki|Mi|Gi)?$') && !quantity(variables.memoryLimit).isLessThan(quantity('24Mi'))
  message: The annotation swirls-proxy/memory must be an amount of memory of at least 24Mi, such as 256Mi.
- expression: variables.image.matches('^[A-Za-z0-9][A-Za-z0-9._:/@-]*$')
  message: The annotation swirls-proxy/image must be an image reference, such as registry.example.com/swirls-proxy:0.2.0.
- expression: variables.usersMode in {{ toJson $modes }}
  message: The annotation swirls-proxy/users-mode can only tighten the chart's mode, so it must be {{ join " or " $modes }}.

{{- $rule := include "swirls-proxy.rulePattern" . }}
{{- $plain := printf `[\s,]*%s([ \t\r]*[,\n][\s,]*%s)*[\s,]*` $rule $rule }}
{{- $json := printf `\s*\[\s*"%s"(\s*,\s*"%s")*\s*\]\s*` $rule $rule }}
{{- range list "policy-allow" "policy-deny" }}
- expression: |-
    variables.annotations[?'swirls-proxy/{{ . }}'].orValue('* /').matches(r'^({{ $plain }}|{{ $json }})$') &&
      !variables.annotations[?'swirls-proxy/{{ . }}'].orValue('').lowerAscii().contains('{{ include "swirls-proxy.batchSegment" $ }}')
  message: The annotation swirls-proxy/{{ . }} must be one or more rules such as "POST /api/rpc/workflows/*", with commas or newlines between them. {{ include "swirls-proxy.ruleAdvice" $ }}
{{- end }}
{{- end }}
