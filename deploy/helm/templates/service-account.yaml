{{- if (.Values.serviceAccount).create -}}
apiVersion: v1
kind: ServiceAccount
metadata:
  name: {{ include "quintet.serviceAccount" . | quote }}
  namespace: {{ quote .Release.Namespace }}
  labels:
    {{- include "quintet.labels" . | nindent 4 }}
  annotations: {{ toJson (.Values.serviceAccount.annotations | default dict) }}
{{- end }}
