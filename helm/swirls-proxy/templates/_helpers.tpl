{{- define "swirls-proxy.name" -}}
{{- $name := contains .Chart.Name .Release.Name | ternary .Release.Name (print .Release.Name "-" .Chart.Name) }}
{{- $name | trunc 63 | trimSuffix "-" }}
{{- end }}

{{/* Takes (list CONTEXT EXTRA_LABELS). */}}
{{- define "swirls-proxy.labels" -}}
{{- $root := first . }}
{{- $labels := dict
      "app.kubernetes.io/name" $root.Chart.Name
      "app.kubernetes.io/instance" $root.Release.Name
      "app.kubernetes.io/version" $root.Chart.AppVersion
      "app.kubernetes.io/managed-by" $root.Release.Service
      "helm.sh/chart" (printf "%s-%s" $root.Chart.Name $root.Chart.Version | replace "+" "_" | trunc 63) }}
{{- merge $labels (last . | default dict) | toYaml }}
{{- end }}

{{/* For the cluster-wide objects. Takes (list CONTEXT NAME). */}}
{{- define "swirls-proxy.policyMetadata" -}}
name: {{ last . }}
labels:
  {{- include "swirls-proxy.labels" (list (first .) dict) | nindent 2 }}
{{- end }}

{{/* Puts a validating policy into force. Takes (list CONTEXT NAME ACTION). */}}
{{- define "swirls-proxy.binding" -}}
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata:
  {{- include "swirls-proxy.policyMetadata" (initial .) | nindent 2 }}
spec:
  policyName: {{ index . 1 }}
  validationActions: [{{ last . }}]
{{- end }}

{{/* For the monitoring objects. Takes (list CONTEXT EXTRA_LABELS). */}}
{{- define "swirls-proxy.metadata" -}}
name: {{ include "swirls-proxy.name" (first .) }}
namespace: {{ (first .).Release.Namespace }}
labels:
  {{- include "swirls-proxy.labels" . | nindent 2 }}
{{- end }}

{{/* Stops an install on a cluster that lacks one of the Prometheus Operator's kinds. Takes (list CONTEXT KIND). */}}
{{- define "swirls-proxy.needsOperator" -}}
{{- $served := (first .).Capabilities.APIVersions }}
{{- if and ($served.Has "v1/Pod") (not ($served.Has (print "monitoring.coreos.com/v1/" (last .)))) }}
  {{- fail (printf "This cluster has no %s, which comes with the Prometheus Operator. Install that first, or set %s.enabled=false and load deploy/monitoring into your own Prometheus." (last .) (untitle (last .))) }}
{{- end }}
{{- end }}

{{/* The version of MutatingAdmissionPolicy to render. */}}
{{- define "swirls-proxy.injectorApiVersion" -}}
{{- $served := list }}
{{- range list "admissionregistration.k8s.io/v1" "admissionregistration.k8s.io/v1beta1" }}
  {{- if $.Capabilities.APIVersions.Has (print . "/MutatingAdmissionPolicy") }}{{ $served = append $served . }}{{ end }}
{{- end }}
{{- /* Helm knows of kinds only when it has asked a cluster. */}}
{{- $onCluster := .Capabilities.APIVersions.Has "v1/Pod" }}
{{- $chosen := .Values.injector.apiVersion | default (first $served) }}
{{- if or (not $chosen) (and $onCluster (not $served)) }}
  {{- fail "Injection needs the MutatingAdmissionPolicy API (on by default from Kubernetes 1.36), and it was not found. On an older cluster, add the sidecar with the library chart swirls-proxy-lib (see docs/kubernetes.md), and set injector.enabled=false to keep this chart's policies, guards and monitoring. To render with no cluster, set injector.apiVersion=admissionregistration.k8s.io/v1." }}
{{- end }}
{{- if and $onCluster (not (has $chosen $served)) }}
  {{- fail (printf "injector.apiVersion is %s, but this cluster serves MutatingAdmissionPolicy as %s. Change it, or leave it empty." $chosen (first $served)) }}
{{- end }}
{{- $chosen }}
{{- end }}

{{- define "swirls-proxy.release" -}}{{ .Release.Namespace }}/{{ .Release.Name }}{{- end }}

{{/* Not empty if the validating policies are installed. */}}
{{- define "swirls-proxy.guardsEnabled" -}}
{{- $enabled := (.Values.guards).enabled }}
{{- if kindIs "bool" $enabled | ternary $enabled .Values.injector.enabled }}
  {{- $served := .Capabilities.APIVersions.Has "admissionregistration.k8s.io/v1/ValidatingAdmissionPolicy" }}
  {{- /* The injector needs a later Kubernetes, and says so itself. */}}
  {{- if and (not .Values.injector.enabled) (.Capabilities.APIVersions.Has "v1/Pod") (not $served) }}
    {{- fail "The guards need the ValidatingAdmissionPolicy API (from Kubernetes 1.30), and it was not found. Set guards.enabled=false." }}
  {{- end }}
  {{- true }}
{{- else if (.Values.guards).namespaceSelector }}
  {{- fail "guards.namespaceSelector is set, but the guards are off, so no pod would be checked. Set guards.enabled=true, or remove it." }}
{{- end }}
{{- end }}

{{/*
As JSON, where the guards apply: a list of {name, selector, everyPod}.
A policy has one selector, so each of these gets policies of its own.
*/}}
{{- define "swirls-proxy.guardScopes" -}}
{{- $scopes := list }}
{{- if include "swirls-proxy.guardsEnabled" . }}
  {{- $name := include "swirls-proxy.name" . }}
  {{- $guarded := (.Values.guards).namespaceSelector }}
  {{- if or .Values.injector.enabled (not $guarded) }}
    {{- $scopes = append $scopes (dict "name" $name "selector" .Values.injector.namespaceSelector "everyPod" false) }}
  {{- else if .Values.policies }}
    {{- $scopes = append $scopes (dict "name" $name "selector" (include "swirls-proxy.listedSelector" . | fromJson) "everyPod" false) }}
  {{- end }}
  {{- if $guarded }}
    {{- $scopes = append $scopes (dict "name" (print $name "-guarded") "selector" $guarded "everyPod" true) }}
  {{- end }}
{{- end }}
{{- toJson $scopes }}
{{- end }}
