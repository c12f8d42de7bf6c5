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
  automountServiceAccountToken: false
  {{- /* Service links, such as QUINTET_PORT, share the prefix of the broker's own variables. */}}
  enableServiceLinks: false
  terminationGracePeriodSeconds: {{ .Values.terminationGracePeriodSeconds }}
  securityContext: {{ toJson .Values.podSecurityContext }}
  {{- range $key := list "imagePullSecrets" "nodeSelector" "tolerations" "affinity" "priorityClassName" }}
  {{- with get $.Values $key }}
  {{ $key }}: {{ toJson . }}
  {{- end }}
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
      image: {{ printf "%s:%s" .Values.image.repository (.Values.image.tag | default .Chart.AppVersion) | quote }}
      imagePullPolicy: {{ .Values.image.pullPolicy }}
      args:
        - serve
        - --watch
        - --max-memory={{ include "quintet.maxMemory" . }}
        {{- with include "quintet.maxDisk" . }}
        - --max-disk={{ . }}
        {{- end }}
      env:
        {{- /* Variables, so that `quintet check`, `health` and `salvage` find them in the pod too. */}}
        - {name: QUINTET_CONFIG, value: /etc/quintet/quintet.toml}
        {{- /* Empty overrides the image's. It is below the mount, whose root the broker does not own. */}}
        - {name: QUINTET_DATA_DIR, value: "{{ if $hasVolume }}/var/lib/quintet/data{{ end }}"}
        {{- if .Values.cluster.enabled }}
        - {name: QUINTET_CLUSTER_PREFIX, value: {{ include "quintet.clusterPrefix" . | quote }}}
        - {name: QUINTET_CLUSTER_REPLICAS, value: {{ quote .Values.cluster.streamReplicas }}}
        {{- end }}
        {{- range $key := list "credentials" "ca" "cert" "key" }}
        {{- if get $.Values.cluster $key }}
        - {name: QUINTET_CLUSTER_{{ upper $key }}, value: /etc/quintet/nats-{{ $key }}}
        {{- end }}
        {{- end }}
        {{- with .Values.cluster.url }}
        - {name: QUINTET_CLUSTER, value: {{ quote . }}}
        {{- end }}
        {{- with .Values.cluster.urlSecret }}
        - {name: QUINTET_CLUSTER, valueFrom: {secretKeyRef: {{ toJson . }}}}
        {{- end }}
        {{- with .Values.godToken }}
        - {name: QUINTET_GOD_TOKEN, valueFrom: {secretKeyRef: {{ toJson . }}}}
        {{- end }}
        {{- range .Values.extraEnv }}
        - {{ toJson . }}
        {{- end }}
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
      securityContext: {{ toJson .Values.securityContext }}
  volumes:
    {{- /* One volume, so that the kubelet swaps a certificate and its key, or a file and its tokens, at once. */}}
    - name: config
      projected:
        defaultMode: 288 # 0440
        sources:
          - configMap: {name: {{ include "quintet.name" . }}}
          {{- range $path, $secret := $files.secrets }}
          - secret: {name: {{ quote $secret.name }}, items: [{key: {{ quote $secret.key }}, path: {{ $path }}}]}
          {{- end }}
    {{- with .Values.sinkVolume.existingClaim }}
    - name: sinks
      persistentVolumeClaim: {claimName: {{ quote . }}}
    {{- end }}
{{- end -}}
