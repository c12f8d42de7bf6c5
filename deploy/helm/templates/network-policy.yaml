{{- if .Values.networkPolicy.enabled -}}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "quintet.metadata" . | nindent 2 }}
spec:
  podSelector:
    matchLabels:
      {{- include "quintet.selector" . | nindent 6 }}
  policyTypes: [Ingress]
  ingress:
    - from: {{ toJson .Values.networkPolicy.from }}
      ports:
        {{- range include "quintet.listeners" . | fromJsonArray }}
        - {port: {{ quote .name }}, protocol: {{ .transport }}}
        {{- end }}
        - {port: ops, protocol: TCP}
    {{- /* A rule with no peers would admit everyone. */}}
    {{- with .Values.networkPolicy.monitoringFrom }}
    - from: {{ toJson . }}
      ports:
        - {port: ops, protocol: TCP}
    {{- end }}
{{- end }}
