{{/*
The library's interface. Each template takes a context with the sidecar's .Values and .Chart
(in an app's chart, its entry in .Subcharts) and gives YAML list items.
*/}}

{{/* For initContainers. Put it first, so that other init containers can call Swirls too. */}}
{{- define "swirls-proxy.container" -}}
{{- /* The injector's .Values have holes in them, so it passes the user's too. */}}
{{- include "swirls-proxy.checkValues" (.givenValues | default .Values) -}}
- name: swirls-proxy
  image: {{ include "swirls-proxy.image" . | quote }}
  imagePullPolicy: {{ .Values.image.pullPolicy }}
  restartPolicy: Always
  env:
    {{- include "swirls-proxy.env" . | nindent 4 }}
  ports:
    - name: swirls-admin
      containerPort: {{ include "swirls-proxy.adminAddress" . | splitList ":" | last }}
  {{- /* Exec probes: a service mesh reroutes httpGet through a sidecar that may not run yet. */}}
  {{- if (.Values.startupHook).enabled }}
  lifecycle:
    {{- include "swirls-proxy.startupHook" . | nindent 4 }}
  {{- else }}
  startupProbe:
    exec: {command: [/usr/local/bin/swirls-proxy, probe, startup]}
    periodSeconds: 1
    timeoutSeconds: 5
    failureThreshold: 60
  {{- end }}
  livenessProbe:
    exec: {command: [/usr/local/bin/swirls-proxy, probe, live]}
    periodSeconds: 20
    timeoutSeconds: 5
  {{- if .Values.readinessProbe.enabled }}
  readinessProbe:
    exec: {command: [/usr/local/bin/swirls-proxy, probe, ready]}
    periodSeconds: 5
    timeoutSeconds: 5
  {{- end }}
  resources:
    {{- .Values.resources | default dict | toYaml | nindent 4 }}
  securityContext:
    runAsNonRoot: true
    runAsUser: 65532
    runAsGroup: 65532
    readOnlyRootFilesystem: true
    allowPrivilegeEscalation: false
    capabilities: {drop: [ALL]}
    seccompProfile: {type: RuntimeDefault}
  {{- /* So that `kubectl describe pod` shows why a bad setting stopped the start. */}}
  terminationMessagePolicy: FallbackToLogsOnError
  volumeMounts:
    {{- include "swirls-proxy.volumeMounts" . | nindent 4 }}
{{- end }}

{{/* For volumes. */}}
{{- define "swirls-proxy.volumes" -}}
{{- $volumes := list }}
{{- with .Values.credential.secretName }}
  {{- $secret := print "optional: " (include "swirls-proxy.secretOptional" $) | fromYaml }}
  {{- $volumes = append $volumes (dict "name" "swirls-proxy-secret" "secret" (set $secret "secretName" .)) }}
{{- end }}
{{- if .Values.credential.serviceAccountToken.audience }}
  {{- $token := merge (dict "path" "token") .Values.credential.serviceAccountToken }}
  {{- $sources := list (dict "serviceAccountToken" $token) }}
  {{- $volumes = append $volumes (dict "name" "swirls-proxy-token" "projected" (dict "sources" $sources)) }}
{{- end }}
{{- with .Values.caBundle.configMapName }}
  {{- $volumes = append $volumes (dict "name" "swirls-proxy-ca" "configMap" (dict "name" .)) }}
{{- end }}
{{- range include "swirls-proxy.ledgerParts" .Values | fromJson }}
  {{- $volumes = append $volumes (dict "name" .volume "secret" (dict "secretName" .secret)) }}
{{- end }}
{{- range $live := include "swirls-proxy.liveVolumes" . | fromYamlArray }}
  {{- range $.Values.extraVolumes }}
    {{- if eq .name $live.name }}{{ fail (printf "extraVolumes can't have %s, which live policy uses. Rename it." .name) }}{{ end }}
  {{- end }}
  {{- $volumes = append $volumes $live }}
{{- end }}
{{- concat $volumes .Values.extraVolumes | toYaml }}
{{- end }}

{{/* For the env of each container that calls Swirls. */}}
{{- define "swirls-proxy.appEnv" -}}
- name: SWIRLS_API_URL
  value: http://{{ include "swirls-proxy.proxyAddress" . }}/api
- name: SWIRLS_API_KEY
  value: swirls-proxy
{{- end }}

{{/* For imagePullSecrets. Empty if there are none. */}}
{{- define "swirls-proxy.imagePullSecrets" -}}
{{- with .Values.imagePullSecrets }}{{ toYaml . }}{{ end }}
{{- end }}

{{/* For NOTES.txt, and so not list items: what the values leave open, and the sidecar can't close. */}}
{{- define "swirls-proxy.warnings" -}}
{{- if has (include "swirls-proxy.sourceKind" .) (list "gcp" "azure" "http") }}

WARNING: an endpoint that gives the sidecar its JWT is open to the whole pod, so an app can get its
own and bypass the policy and the audit log. See docs/security.md.
{{- end }}
{{- if include "swirls-proxy.countsAlone" .Values }}

WARNING: each pod counts limits for itself, so three replicas admit three times as much, and a new
pod starts from zero. To count across pods, set config.ledger.url: see docs/kubernetes.md.
{{- end }}
{{- end }}
