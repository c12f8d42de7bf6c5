apiVersion: v1
kind: Service
metadata:
  {{- include "quintet.metadata" . | nindent 2 }}
  {{- with .Values.service.annotations }}
  annotations: {{ toJson . }}
  {{- end }}
spec:
  type: {{ .Values.service.type }}
  selector:
    {{- include "quintet.selector" . | nindent 4 }}
  ports:
    {{- range include "quintet.listeners" . | fromJsonArray }}
    - {name: {{ quote .name }}, port: {{ .port }}, targetPort: {{ quote .name }}, protocol: {{ .transport }}}
    {{- end }}
---
# Apart, because the ops listener has no login and must not follow the other Service out of the cluster.
apiVersion: v1
kind: Service
metadata:
  name: {{ include "quintet.name" . }}-ops
  namespace: {{ quote .Release.Namespace }}
  labels:
    {{- include "quintet.labels" . | nindent 4 }}
    app.kubernetes.io/component: ops
spec:
  clusterIP: None
  selector:
    {{- include "quintet.selector" . | nindent 4 }}
  ports:
    - {name: ops, port: 9464, targetPort: ops}
