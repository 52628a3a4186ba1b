{{/*
Whether a pod's request can be granted, as CEL validations. The mutating policy leaves a pod that
fails one alone, since patching in a bad value would end in an obscure error; the validating
policy then refuses it with the message.
*/}}
{{- define "swirls-proxy.requestChecks" -}}
{{- $allowed := .Values.injector.allowedOverrides }}
{{- $keys := list "swirls-proxy/stop" }}
{{- range $allowed }}{{ $keys = append $keys (print "swirls-proxy/" .) }}{{ end }}
{{- $strays := printf "variables.annotations.filter(key, key.startsWith('swirls-proxy/') && !(key in %s))" (toJson $keys) }}
{{- $ports := list }}
{{- range list "swirls-proxy.proxyAddress" "swirls-proxy.adminAddress" }}
  {{- $ports = append $ports (include . $ | splitList ":" | last) }}
{{- end }}
{{- $memory := include "swirls-proxy.neededMemory" .Values }}
{{- $modes := include "swirls-proxy.tighterModes" . | fromJsonArray -}}

{{ include "swirls-proxy.isolationChecks" (list . false) }}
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
      variables.memoryLimit.matches('^[0-9]{1,12}([.][0-9]{1,3})?(k|M|G|Ki|Mi|Gi)?$') && !quantity(variables.memoryLimit).isLessThan(quantity('{{ $memory }}'))
  message: The annotation swirls-proxy/memory must be an amount of memory of at least {{ $memory }}, which the sidecar's {{ include "swirls-proxy.connections" .Values }} connections need. Write {{ $memory }} or more, or remove it.
{{- /* Kubernetes would refuse these too, with no word of the sidecar. */}}
{{- range $resource, $least := dict "cpu" "0" "memory" $memory }}
{{- $limit := printf "(variables.%sLimit == '' ? '%s' : variables.%sLimit)" $resource $least $resource }}
- expression: |-
    !dyn(object.spec).?resources.limits.{{ $resource }}.hasValue() || isQuantity({{ $limit }}) &&
      !quantity(string(dyn(object.spec).resources.limits.{{ $resource }})).isLessThan(quantity({{ $limit }}))
  messageExpression: |-
    'The swirls-proxy sidecar shares the pod\'s spec.resources.limits.{{ $resource }}, and needs ' + {{ $limit }} + ' of it. Raise that limit to what the app needs plus ' + {{ $limit }} + '.'
{{- end }}
- expression: variables.image.matches('^[A-Za-z0-9][A-Za-z0-9._:/@-]*$')
  message: The annotation swirls-proxy/image must be an image reference, such as registry.example.com/swirls-proxy:0.3.0.
- expression: variables.annotations[?'swirls-proxy/stop'].orValue('-') != ''
  message: {{ include "swirls-proxy.stopNeedsReason" . }}
- expression: variables.usersMode in {{ toJson $modes }}
  message: The annotation swirls-proxy/users-mode can only tighten the chart's mode, so it must be {{ join " or " $modes }}.{{ include "swirls-proxy.issuersAdvice" . }}

{{- range $annotation, $variable := dict "policy-allow" "allowIsGood" "policy-deny" "denyIsGood" }}
- expression: variables.{{ $variable }}
  message: The annotation swirls-proxy/{{ $annotation }} must be one or more rules, with commas or newlines between them. {{ include "swirls-proxy.ruleAdvice" $ }}
{{- end }}
{{- end }}

{{/* CEL variables that judge the two annotations with rules, split as the proxy splits them. */}}
{{- define "swirls-proxy.ruleVariables" -}}
{{- $string := `"(\\.|[^"\\])*"` }}
{{- range $list := list "allow" "deny" }}
{{- $text := print "variables.policy" (title $list) }}
- name: {{ $list }}Rules
  expression: |-
    {{ $text }}.matches(r'^\s*\[\s*{{ $string }}(\s*,\s*{{ $string }})*\s*\]\s*$')
      ? {{ $text }}.findAll(r'{{ $string }}').map(item, item.substring(1, item.size() - 1).replace(r'\"', '"').trim())
      : {{ $text }}.findAll(r'([=|]"(\\.|[^"\\\n])*"|[^,\n])+').map(item, item.trim()).filter(item, item != '')
{{- /* CEL can't decode JSON, so a rule with any other escape is left to the sidecar. */}}
- name: {{ $list }}IsGood
  expression: |-
    !('swirls-proxy/policy-{{ $list }}' in variables.annotations) ||
      variables.{{ $list }}Rules.size() > 0 && variables.{{ $list }}Rules.all(rule,
        rule.matches(r'^(["\x27“‘]\s*)?{{ include "swirls-proxy.ruleStart" $ }}') ||
        rule.contains('\\') && {{ $text }}.trim().startsWith('['))
{{- end }}
{{- end }}

{{- define "swirls-proxy.cannotStop" -}}
The annotation swirls-proxy/stop would do nothing to this pod, which has no sidecar that reads it. Delete the pod, or scale its workload to zero.
{{- end }}

{{- define "swirls-proxy.stopNeedsReason" -}}
The annotation swirls-proxy/stop stops nothing while it is empty. Give it a reason.
{{- end }}
