{{/* What the broker's pod shares with those that check and test it. */}}
{{- define "quintet.podBasics" -}}
automountServiceAccountToken: false
{{- /* Service links, such as QUINTET_PORT, share the prefix of the broker's own variables. */}}
enableServiceLinks: false
securityContext: {{ toJson .Values.podSecurityContext }}
{{- range $key := list "imagePullSecrets" "nodeSelector" "tolerations" "affinity" "priorityClassName" }}
{{- with get $.Values $key }}
{{ $key }}: {{ toJson . }}
{{- end }}
{{- end }}
{{- end -}}

{{/* The same for their containers. */}}
{{- define "quintet.containerBasics" -}}
image: {{ printf "%s:%s" .Values.image.repository (.Values.image.tag | default .Chart.AppVersion) | quote }}
imagePullPolicy: {{ .Values.image.pullPolicy }}
securityContext: {{ toJson .Values.securityContext }}
{{- end -}}

{{/* The limits, as items of `args`. */}}
{{- define "quintet.limitFlags" -}}
- --max-memory={{ include "quintet.maxMemory" . }}
{{- with include "quintet.maxDisk" . }}
- --max-disk={{ . }}
{{- end }}
{{- end -}}

{{/* The broker's variables. */}}
{{- define "quintet.env" -}}
{{- $hasVolume := include "quintet.hasVolume" . -}}
{{- /* Variables, so that `quintet check`, `health` and `salvage` find them in the pod too. */ -}}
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
{{- range $name, $secret := (include "quintet.files" . | fromJson).variables }}
- {name: {{ $name }}, valueFrom: {secretKeyRef: {{ toJson $secret }}}}
{{- end }}
{{- range .Values.extraEnv }}
- {{ toJson . }}
{{- end }}
{{- end -}}

{{/*
/etc/quintet, given the root and a ConfigMap's name. It is one volume, so that the kubelet swaps a certificate and
its key, or a file and its tokens, at once.
*/}}
{{- define "quintet.configVolume" -}}
- name: config
  projected:
    defaultMode: 288 # 0440
    sources:
      - configMap: {name: {{ last . }}}
      {{- range $path, $secret := (include "quintet.files" (first .) | fromJson).secrets }}
      - secret: {name: {{ quote $secret.name }}, items: [{key: {{ quote $secret.key }}, path: {{ $path }}}]}
      {{- end }}
{{- end -}}
