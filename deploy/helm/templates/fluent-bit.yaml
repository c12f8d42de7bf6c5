{{- if ((.Values.logs).fluentBit).enabled -}}
{{- $values := .Values.logs.fluentBit -}}
{{- $name := printf "%s-fluent-bit" (include "quintet.name" .) -}}
{{- $listener := include "quintet.httpListener" . | fromJson -}}
{{- $room := print "room:" .Values.logs.stream -}}
{{- $token := include "quintet.tokenFor" (list . "send" $room) | fromJson -}}
{{- if not .Values.logs.enabled }}{{ fail "logs.fluentBit needs logs.enabled" }}{{ end -}}
{{- if not $listener }}{{ fail "logs.fluentBit needs an http listener" }}{{ end -}}
{{- if and .Values.users (not $token) -}}
  {{- fail (printf "logs.fluentBit needs a user with a token that may send to %s" $room) -}}
{{- end -}}
{{- if and $listener.hasTls .Values.tls.clientCa -}}
  {{- fail "logs.fluentBit has no client certificate, so it cannot be used with tls.clientCa" -}}
{{- end -}}
{{- $config := include "quintet.fluentBitConfig" (dict "root" . "name" $name "listener" $listener "token" $token) -}}
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ $name }}
  namespace: {{ quote .Release.Namespace }}
data:
  fluent-bit.yaml: |
    {{- $config | nindent 4 }}
---
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: {{ $name }}
  namespace: {{ quote .Release.Namespace }}
spec:
  selector:
    matchLabels:
      {{- include "quintet.helperLabels" (list . "fluent-bit") | nindent 6 }}
  template:
    metadata:
      labels:
        {{- include "quintet.helperLabels" (list . "fluent-bit") | nindent 8 }}
      annotations:
        checksum/settings: {{ sha256sum $config | quote }}
    spec:
      automountServiceAccountToken: false
      tolerations: {{ toJson $values.tolerations }}
      imagePullSecrets: {{ toJson .Values.imagePullSecrets }}
      containers:
        - name: fluent-bit
          image: {{ quote $values.image }}
          command: [/fluent-bit/bin/fluent-bit, --config, /etc/fluent-bit/fluent-bit.yaml]
          {{- with $token }}
          env:
            - {name: QUINTET_TOKEN, valueFrom: {secretKeyRef: {{ toJson . }}}}
          {{- end }}
          volumeMounts:
            - {name: config, mountPath: /etc/fluent-bit, readOnly: true}
            - {name: logs, mountPath: /var/log, readOnly: true}
            - {name: state, mountPath: /var/lib/fluent-bit}
          resources: {{ toJson $values.resources }}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
      volumes:
        - name: config
          projected:
            sources:
              - configMap: {name: {{ $name }}}
              {{- if $listener.hasTls }}
              - secret: {name: {{ quote .Values.tls.secretName }}, items: [{key: {{ quote $values.caKey }}, path: ca.crt}]}
              {{- end }}
        - name: logs
          hostPath: {path: /var/log}
        - name: state
          hostPath: {path: /var/lib/quintet-fluent-bit/{{ .Release.Namespace }}/{{ .Release.Name }}, type: DirectoryOrCreate}
{{- end }}
