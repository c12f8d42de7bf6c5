apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "quintet.metadata" . | nindent 2 }}
data:
  {{- include "quintet.configData" . | nindent 2 }}
