apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "quintet.metadata" . | nindent 2 }}
data:
  quintet.toml: |
    {{- include "quintet.toml" (include "quintet.files" . | fromJson).config | trim | nindent 4 }}
  {{- with .Values.hooks.script }}
  hooks.luau: {{ quote . }}
  {{- end }}
