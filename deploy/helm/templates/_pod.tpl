{{- define "quintet.pod" -}}
{{- $files := include "quintet.files" . | fromJson -}}
{{- $hasVolume := include "quintet.hasVolume" . -}}
metadata:
  labels:
    {{- merge (include "quintet.labels" . | fromYaml) (.Values.podLabels | default dict) | toYaml | nindent 4 }}
  annotations:
    {{- /* The broker reloads the rest by itself, so only these settings replace the pod. */}}
    checksum/settings: {{ omit $files.config "user" "queue" "stream" "route" "sink" | toJson | sha256sum | quote }}
    {{- with .Values.podAnnotations }}
    {{- toYaml . | nindent 4 }}
    {{- end }}
spec:
  {{- include "quintet.podBasics" . | nindent 2 }}
  terminationGracePeriodSeconds: {{ .Values.terminationGracePeriodSeconds }}
  {{- with include "quintet.serviceAccount" . }}
  serviceAccountName: {{ quote . }}
  {{- end }}
  {{- if .Values.cluster.enabled }}
  topologySpreadConstraints:
    - topologyKey: kubernetes.io/hostname
      maxSkew: 1
      whenUnsatisfiable: DoNotSchedule
      {{- /* Otherwise a dead or reserved node would count as an empty one, and block scheduling. */}}
      nodeTaintsPolicy: Honor
      labelSelector:
        matchLabels:
          {{- include "quintet.selector" . | nindent 10 }}
      matchLabelKeys: [pod-template-hash]
  {{- end }}
  containers:
    - name: quintet
      {{- include "quintet.containerBasics" . | nindent 6 }}
      args:
        - serve
        - --watch
        {{- include "quintet.limitFlags" . | nindent 8 }}
      env:
        {{- include "quintet.env" . | nindent 8 }}
      ports:
        {{- range include "quintet.listeners" . | fromJsonArray }}
        - {name: {{ quote .name }}, containerPort: {{ .port }}, protocol: {{ .transport }}}
        {{- end }}
        - {name: ops, containerPort: 9464, protocol: TCP}
      volumeMounts:
        - {name: config, mountPath: /etc/quintet, readOnly: true}
        {{- if $hasVolume }}
        - {name: data, mountPath: /var/lib/quintet}
        {{- end }}
        {{- if .Values.sinkVolume.existingClaim }}
        - {name: sinks, mountPath: /var/log/quintet}
        {{- end }}
      {{- /* Ten minutes, because a recovery that is cut short starts again from the beginning. */}}
      startupProbe:
        httpGet: {path: /readyz, port: ops}
        periodSeconds: 1
        timeoutSeconds: 2
        failureThreshold: 600
      readinessProbe:
        httpGet: {path: /readyz, port: ops}
        periodSeconds: 5
        timeoutSeconds: 2
      {{- /* Patient, because a restart cuts off every client. */}}
      livenessProbe:
        httpGet: {path: /healthz, port: ops}
        periodSeconds: 10
        timeoutSeconds: 2
        failureThreshold: 6
      {{- if .Values.cluster.enabled }}
      {{- /* SIGTERM closes the clients, so the Service has to drop this pod before they reconnect. */}}
      lifecycle:
        preStop:
          exec:
            command: [sleep, "5"]
      {{- end }}
      resources: {{ toJson (.Values.resources | default dict) }}
  volumes:
    {{- include "quintet.configVolume" (list . (include "quintet.name" .)) | nindent 4 }}
    {{- with .Values.sinkVolume.existingClaim }}
    - name: sinks
      persistentVolumeClaim: {claimName: {{ quote . }}}
    {{- end }}
{{- end -}}
