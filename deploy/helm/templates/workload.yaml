{{- include "quintet.checks" . -}}
{{- $name := include "quintet.name" . -}}
apiVersion: apps/v1
{{- /* Replicas keep nothing, and a StatefulSet would not replace the pod of a node that died. */}}
kind: {{ ternary "Deployment" "StatefulSet" .Values.cluster.enabled }}
metadata:
  {{- include "quintet.metadata" . | nindent 2 }}
spec:
  replicas: {{ .Values.replicaCount }}
  selector:
    matchLabels:
      {{- include "quintet.selector" . | nindent 6 }}
  {{- if .Values.cluster.enabled }}
  strategy: {type: RollingUpdate, rollingUpdate: {maxSurge: 1, maxUnavailable: 0}}
  {{- else }}
  serviceName: {{ $name }}-ops
  {{- /* Otherwise neither an upgrade nor a rollback would replace a pod that never became ready. */}}
  podManagementPolicy: Parallel
  {{- end }}
  {{- if include "quintet.hasVolume" . }}
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        {{- with .Values.persistence.storageClass }}
        storageClassName: {{ quote . }}
        {{- end }}
        resources:
          requests: {storage: {{ quote .Values.persistence.size }}}
  {{- end }}
  template:
    {{- include "quintet.pod" . | nindent 4 }}
