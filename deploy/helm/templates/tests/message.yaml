{{- $listener := include "quintet.httpListener" . | fromJson -}}
{{- if $listener -}}
{{- $name := include "quintet.name" . -}}
{{- $test := .Values.test | default dict -}}
{{- $queue := $test.queue | default "helm-test" -}}
{{- $host := $test.host | default (printf "%s.%s.svc" $name .Release.Namespace) -}}
apiVersion: v1
kind: Pod
metadata:
  name: {{ $name }}-test
  namespace: {{ quote .Release.Namespace }}
  labels:
    {{- include "quintet.helperLabels" (list . "test") | nindent 4 }}
  annotations:
    helm.sh/hook: test
    helm.sh/hook-output-log-policy: hook-failed
spec:
  {{- include "quintet.podBasics" . | nindent 2 }}
  restartPolicy: Never
  containers:
    - name: test
      {{- include "quintet.containerBasics" . | nindent 6 }}
      command:
        - sh
        - -ec
        - |
          {{- if $listener.hasTls }}
          export QUINTET_CA_CERT=/etc/quintet/ca.crt
          [ -e "$QUINTET_CA_CERT" ] || QUINTET_CA_CERT=/etc/quintet/tls.crt
          {{- end }}
          body="sent by helm test at `date`"
          QUINTET_TOKEN=$SEND_TOKEN quintet send --retry-for 30s --ttl 5m -- "$QUEUE" "$body"
          QUINTET_TOKEN=$RECEIVE_TOKEN quintet take --max 100 --wait 1s -- "$QUEUE" | grep -Fx "$body"
      env:
        - {name: QUEUE, value: {{ quote $queue }}}
        - {name: QUINTET_URL, value: "{{ ternary "https" "http" $listener.hasTls }}://{{ $host }}:{{ $listener.port }}"}
        {{- range $right := list "send" "receive" }}
        {{- with include "quintet.tokenFor" (list $ $right (print "queue:" $queue)) | fromJson | default $.Values.godToken }}
        - {name: {{ upper $right }}_TOKEN, valueFrom: {secretKeyRef: {{ toJson . }}}}
        {{- end }}
        {{- end }}
        {{- if $test.clientCert }}
        - {name: QUINTET_CLIENT_CERT, value: /etc/quintet/client.pem}
        {{- end }}
      resources: {requests: {cpu: 10m, memory: 32Mi}, limits: {memory: 128Mi}}
      {{- if $listener.hasTls }}
      volumeMounts:
        - {name: tls, mountPath: /etc/quintet, readOnly: true}
  volumes:
    - name: tls
      projected:
        sources:
          - secret:
              name: {{ quote .Values.tls.secretName }}
              items: [{key: ca.crt, path: ca.crt}, {key: tls.crt, path: tls.crt}]
              optional: true
          {{- with $test.clientCert }}
          - secret: {name: {{ quote .name }}, items: [{key: {{ quote .key }}, path: client.pem}]}
          {{- end }}
      {{- end }}
{{- end }}
