{{- if .Values.cluster.enabled -}}
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  {{- include "quintet.metadata" . | nindent 2 }}
spec:
  maxUnavailable: 1
  # Every replica is unready while NATS is out of reach, which must not block a node's drain.
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels:
      {{- include "quintet.selector" . | nindent 6 }}
{{- end }}
