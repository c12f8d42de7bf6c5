{{- if .Values.monitoring.enabled -}}
{{- $name := include "quintet.name" . -}}
{{- $labels := merge (dict) (.Values.monitoring.labels | default dict) (include "quintet.labels" . | fromYaml) -}}
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  name: {{ $name }}
  namespace: {{ quote .Release.Namespace }}
  labels: {{ toJson $labels }}
spec:
  selector:
    matchLabels:
      {{- include "quintet.selector" . | nindent 6 }}
      app.kubernetes.io/component: ops
  jobLabel: app.kubernetes.io/name
  endpoints:
    - port: ops
      path: /metrics
      interval: {{ .Values.monitoring.interval }}
{{- if .Values.monitoring.alerts }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: {{ $name }}
  namespace: {{ quote .Release.Namespace }}
  labels: {{ toJson $labels }}
spec:
  {{- .Files.Get "files/rules.yaml" | trim | nindent 2 }}
{{- end }}
{{- if .Values.monitoring.dashboard }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ $name }}-dashboards
  namespace: {{ quote .Release.Namespace }}
  # Grafana's sidecar finds dashboards by this label.
  labels: {{ merge (dict "grafana_dashboard" "1") $labels | toJson }}
data:
  quintet-overview.json: |
    {{- .Files.Get "files/overview.json" | trim | nindent 4 }}
{{- end }}
{{- end }}
