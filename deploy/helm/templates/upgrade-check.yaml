{{- /*
A running broker keeps its old files if the new ones are bad, so an upgrade would seem to work, and the next
restart would fail. This pod reads the new files before anything is changed.
*/ -}}
{{- if and .Release.IsUpgrade (ne .Values.checkUpgrades false) -}}
{{- $name := printf "%s-check" (include "quintet.name" .) -}}
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ $name }}
  namespace: {{ quote .Release.Namespace }}
  annotations:
    helm.sh/hook: pre-upgrade
    helm.sh/hook-weight: "-1"
    helm.sh/hook-delete-policy: before-hook-creation,hook-succeeded
data:
  {{- include "quintet.configData" . | nindent 2 }}
---
apiVersion: v1
kind: Pod
metadata:
  name: {{ $name }}
  namespace: {{ quote .Release.Namespace }}
  labels:
    {{- include "quintet.helperLabels" (list . "check") | nindent 4 }}
  annotations:
    helm.sh/hook: pre-upgrade
    helm.sh/hook-delete-policy: before-hook-creation,hook-succeeded
    helm.sh/hook-output-log-policy: hook-failed
spec:
  {{- include "quintet.podBasics" . | nindent 2 }}
  restartPolicy: Never
  containers:
    - name: check
      {{- include "quintet.containerBasics" . | nindent 6 }}
      args:
        - check
        {{- include "quintet.limitFlags" . | nindent 8 }}
      env:
        {{- include "quintet.env" . | nindent 8 }}
      volumeMounts:
        - {name: config, mountPath: /etc/quintet, readOnly: true}
      resources: {requests: {cpu: 10m, memory: 32Mi}, limits: {memory: 256Mi}}
  volumes:
    {{- include "quintet.configVolume" (list . $name) | nindent 4 }}
{{- end }}
