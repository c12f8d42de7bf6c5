{{/* The listeners that clients use, as JSON: each one's values with its name, protocol and transport. */}}
{{- define "quintet.listeners" -}}
{{- $known := list "http" "otlp" "forward" "redis" "syslog" "syslog-udp" "tinymq" "queued" "lineup" "msglite" "minimonkey" -}}
{{- $listeners := list -}}
{{- $taken := dict "9464" "ops" -}}
{{- range $name, $values := .Values.listeners -}}
  {{- if dig "enabled" true $values -}}
    {{- $protocol := $values.protocol | default $name -}}
    {{- if not (has $protocol $known) -}}
      {{- fail (printf "listeners.%s needs a protocol, one of %s" $name (join ", " $known)) -}}
    {{- end -}}
    {{- $transport := ternary "UDP" "TCP" (eq $protocol "syslog-udp") -}}
    {{- /* Not even TCP and UDP may share a number, because an upgrade's patch would merge them. */ -}}
    {{- $port := toString (int $values.port) -}}
    {{- with get $taken $port }}{{ fail (printf "the listeners %s and %s both use %s" . $name $port) }}{{ end -}}
    {{- $_ := set $taken $port $name -}}
    {{- $listeners = append $listeners (merge (dict "name" $name "protocol" $protocol "transport" $transport) $values) -}}
  {{- end -}}
{{- end -}}
{{- if not $listeners }}{{ fail "every listener is turned off" }}{{ end -}}
{{- toJson $listeners -}}
{{- end -}}

{{/*
What /etc/quintet holds, as JSON. `config` is the configuration file, and `secrets` gives the Secret's key
for each other file that it names. `variables` does the same for the variables that it names.
*/}}
{{- define "quintet.files" -}}
{{- $values := .Values -}}
{{- $config := deepCopy ($values.config | default dict) -}}
{{- $secrets := dict -}}
{{- $variables := dict -}}

{{- $logRoom := "" -}}
{{- if ($values.logs).enabled -}}
  {{- $logRoom = print "room:" $values.logs.stream -}}
  {{- $stream := dict "match" $values.logs.stream "max_age" $values.logs.maxAge "when_full" $values.logs.whenFull -}}
  {{- with include "quintet.logsMaxDisk" . }}{{ $_ := set $stream "max_disk" . }}{{ end -}}
  {{- $_ := set $config "stream" (prepend ($config.stream | default list) $stream) -}}
{{- end -}}

{{- $tls := dict -}}
{{- with $values.tls.secretName -}}
  {{- $tls = dict "cert" "tls.crt" "key" "tls.key" -}}
  {{- $_ := set $secrets "tls.crt" (dict "name" . "key" "tls.crt") -}}
  {{- $_ := set $secrets "tls.key" (dict "name" . "key" "tls.key") -}}
{{- end -}}
{{- with $values.tls.clientCa -}}
  {{- if not $tls }}{{ fail "tls.clientCa needs tls.secretName" }}{{ end -}}
  {{- $_ := set $tls "client_ca" "client-ca.crt" -}}
  {{- $_ := set $secrets "client-ca.crt" . -}}
{{- end -}}

{{- $users := list -}}
{{- $names := list -}}
{{- range $user := $values.users -}}
  {{- $table := omit $user "token" -}}
  {{- with $user.token -}}
    {{- $_ := set $table "token_file" (include "quintet.secretFile" .) -}}
    {{- $_ := set $secrets $table.token_file . -}}
  {{- end -}}
  {{- $users = append $users $table -}}
  {{- $names = append $names $user.name -}}
{{- end -}}
{{- if and $users (not (has "anonymous" $names)) }}{{ $users = append $users (dict "name" "anonymous") }}{{ end -}}
{{- /* A god token alone would shut clients without a token out of every room. */ -}}
{{- if and $logRoom $values.godToken (not $users) -}}
  {{- $all := list "queue:*" $logRoom -}}
  {{- $users = list (dict "name" "anonymous" "send" $all "receive" $all "admin" $all) -}}
{{- end -}}
{{- with $users }}{{ $_ := set $config "user" . }}{{ end -}}

{{- $listen := list (dict "protocol" "ops" "address" ":9464") -}}
{{- range include "quintet.listeners" . | fromJsonArray -}}
  {{- $table := set (omit . "name" "transport" "enabled" "port" "tls") "address" (printf ":%d" (int .port)) -}}
  {{- $hasTls := and (not (empty $tls)) (eq .transport "TCP") (dig "tls" true .) -}}
  {{- if $hasTls }}{{ $_ := set $table "tls" $tls }}{{ end -}}
  {{- if and .tls (not $hasTls) }}{{ fail (printf "listeners.%s.tls needs tls.secretName, and TCP" .name) }}{{ end -}}
  {{- if and .user (not (has .user (append $names "anonymous"))) -}}
    {{- fail (printf "listeners.%s.user is %q, which is not in users" .name .user) -}}
  {{- end -}}
  {{- if and $logRoom (not .to) (has .protocol (list "http" "otlp" "forward" "syslog" "syslog-udp")) -}}
    {{- $_ := set $table "to" $logRoom -}}
  {{- end -}}
  {{- $listen = append $listen $table -}}
{{- end -}}
{{- $_ := set $config "listen" $listen -}}

{{- $sinks := list -}}
{{- range $sink := $values.sinks -}}
  {{- $table := omit $sink "token" "ca" "secrets" -}}
  {{- range $name, $secret := $sink.secrets -}}
    {{- if not (deepEqual $secret (get $variables $name | default $secret)) -}}
      {{- fail (printf "two sinks have different secrets for %s; they share their variables" $name) -}}
    {{- end -}}
    {{- $_ := set $variables $name $secret -}}
  {{- end -}}
  {{- with $sink.token -}}
    {{- $_ := set $table "token_file" (include "quintet.secretFile" .) -}}
    {{- $_ := set $secrets $table.token_file . -}}
  {{- end -}}
  {{- with $sink.ca -}}
    {{- $_ := set $table "ca" (include "quintet.secretFile" .) -}}
    {{- $_ := set $secrets $table.ca . -}}
  {{- end -}}
  {{- if eq $sink.type "file" }}{{ $_ := set $table "path" (include "quintet.sinkPath" (list $ $sink)) }}{{ end -}}
  {{- $sinks = append $sinks $table -}}
{{- end -}}
{{- with $sinks }}{{ $_ := set $config "sink" . }}{{ end -}}

{{- if $values.hooks.script }}{{ $_ := set $config "hooks" "hooks.luau" }}{{ end -}}

{{- if $values.cluster.enabled -}}
  {{- range $key := list "credentials" "ca" "cert" "key" -}}
    {{- with get $values.cluster $key }}{{ $_ := set $secrets (printf "nats-%s" $key) . }}{{ end -}}
  {{- end -}}
{{- else if not (hasKey $config "drain") -}}
  {{- /* Short, because sends are refused meanwhile. It lets workers acknowledge. */ -}}
  {{- $_ := set $config "drain" "5s" -}}
{{- end -}}

{{- toJson (dict "config" $config "secrets" $secrets "variables" $variables) -}}
{{- end -}}

{{/* The files of /etc/quintet that are no secrets, as a ConfigMap's data. */}}
{{- define "quintet.configData" -}}
quintet.toml: |
  {{- include "quintet.toml" (include "quintet.files" . | fromJson).config | trim | nindent 2 }}
{{- with .Values.hooks.script }}
hooks.luau: {{ quote . }}
{{- end }}
{{- end -}}

{{/* The listener that the chart's own pods use, as JSON. It is empty if there is none. */}}
{{- define "quintet.httpListener" -}}
{{- $chosen := dict -}}
{{- range include "quintet.listeners" . | fromJsonArray -}}
  {{- if and (eq .protocol "http") (not .proxy_protocol) (or (not $chosen) (eq .name "http")) -}}
    {{- $chosen = set . "hasTls" (and (not (empty $.Values.tls.secretName)) (dig "tls" true .)) -}}
  {{- end -}}
{{- end -}}
{{- toJson $chosen -}}
{{- end -}}

{{/*
The file for a Secret's key. An old pod reloads the new configuration beside its old files, so a name must
never come to stand for another key.
*/}}
{{- define "quintet.secretFile" -}}
secret-{{ printf "%s/%s" .name .key | sha256sum | trunc 16 }}
{{- end -}}

{{/* Where a file sink writes, given the root and the sink. It fails unless that outlives the pod. */}}
{{- define "quintet.sinkPath" -}}
{{- $root := first . -}}
{{- $sink := last . -}}
{{- $lasting := list -}}
{{- if $root.Values.sinkVolume.existingClaim }}{{ $lasting = append $lasting "/var/log/quintet/" }}{{ end -}}
{{- if include "quintet.hasVolume" $root }}{{ $lasting = append $lasting "/var/lib/quintet/sinks/" }}{{ end -}}
{{- $path := clean (ternary $sink.path (print (first $lasting | default "") $sink.path) (isAbs $sink.path)) -}}
{{- $lasts := eq $path "/dev/stdout" -}}
{{- range $lasting }}{{ $lasts = or $lasts (hasPrefix . $path) }}{{ end -}}
{{- if not $lasts -}}
  {{- $remedy := ternary "set sinkVolume.existingClaim" (printf "give a relative path, or one in %s" (join " or " $lasting)) (empty $lasting) -}}
  {{- fail (printf "the file sink %q needs a lasting volume, or its file would go with the pod; %s" $sink.name $remedy) -}}
{{- end -}}
{{- $path -}}
{{- end -}}
