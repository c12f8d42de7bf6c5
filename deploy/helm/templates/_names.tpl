{{/* 52 characters leave room for a StatefulSet's revision hash in a label. */}}
{{- define "quintet.name" -}}
{{- $name := ternary .Release.Name (printf "%s-quintet" .Release.Name) (contains "quintet" .Release.Name) -}}
{{- .Values.fullnameOverride | default $name | replace "." "-" | trunc 52 | trimSuffix "-" -}}
{{- end -}}

{{/* The name label is fixed, because the alerts look for job="quintet". */}}
{{- define "quintet.selector" -}}
app.kubernetes.io/name: quintet
app.kubernetes.io/instance: {{ quote .Release.Name }}
{{- end -}}

{{- define "quintet.labels" -}}
{{ include "quintet.selector" . }}
app.kubernetes.io/version: {{ quote .Chart.AppVersion }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
helm.sh/chart: {{ printf "%s-%s" .Chart.Name .Chart.Version | replace "+" "_" }}
{{- end -}}

{{/* The metadata of a resource that has the release's name. More labels may follow it. */}}
{{- define "quintet.metadata" -}}
name: {{ include "quintet.name" . }}
namespace: {{ quote .Release.Namespace }}
labels:
  {{- include "quintet.labels" . | nindent 2 }}
{{- end -}}

{{/* A prefix has at most 64 letters, digits, - and _. */}}
{{- define "quintet.clusterPrefix" -}}
{{- $prefix := printf "%s-%s" .Release.Namespace .Release.Name | replace "." "_" -}}
{{- if gt (len $prefix) 64 }}{{ $prefix = printf "%s-%s" (trunc 55 $prefix) (sha256sum $prefix | trunc 8) }}{{ end -}}
{{- .Values.cluster.prefix | default $prefix -}}
{{- end -}}

{{/* The labels of a pod that is no broker, given the root and its job. No Service may select it. */}}
{{- define "quintet.helperLabels" -}}
app.kubernetes.io/name: quintet-{{ last . }}
app.kubernetes.io/instance: {{ quote (first .).Release.Name }}
{{- end -}}

{{/* Empty for the namespace's default. */}}
{{- define "quintet.serviceAccount" -}}
{{- $account := .Values.serviceAccount | default dict -}}
{{- $account.name | default (ternary (include "quintet.name" .) "" (not (empty $account.create))) -}}
{{- end -}}
