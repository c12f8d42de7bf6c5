{{/* A Kubernetes quantity, in bytes. */}}
{{- define "quintet.bytes" -}}
{{- $text := toString . -}}
{{- $number := regexFind "^[0-9]*\\.?[0-9]+([eE][+]?[0-9]+)?" $text -}}
{{- $units := dict "" 1 "k" 1e3 "M" 1e6 "G" 1e9 "T" 1e12 "Ki" 1024 "Mi" 1048576 "Gi" 1073741824 "Ti" 1099511627776 -}}
{{- $unit := trimPrefix $number $text -}}
{{- if not (and $number (hasKey $units $unit)) -}}
  {{- fail (printf "%q is not a size such as 512Mi or 10Gi" $text) -}}
{{- end -}}
{{- mulf $number (get $units $unit) | int64 -}}
{{- end -}}

{{/* A full broker takes 1.5 times --max-memory plus 32 MiB, and a script 128 MiB during a reload. */}}
{{- define "quintet.maxMemory" -}}
{{- if .Values.maxMemory -}}
  {{- include "quintet.toml.value" .Values.maxMemory | trimAll "\"" -}}
{{- else -}}
  {{- $resources := .Values.resources | default dict -}}
  {{- $memory := dig "limits" "memory" "" $resources | default (dig "requests" "memory" "" $resources) -}}
  {{- $memory = required "set resources.limits.memory, or maxMemory" $memory -}}
  {{- $mib := div (include "quintet.bytes" $memory) 1048576 -}}
  {{- $overhead := ternary 160 32 (not (empty .Values.hooks.script)) -}}
  {{- $most := min (div $mib 2) (div (mul (sub $mib $overhead) 2) 3) -}}
  {{- if lt $most 32 -}}
    {{- fail (printf "%v of memory is too little; give the pod at least %dMi" $memory (add $overhead 48)) -}}
  {{- end -}}
  {{- $most }}MiB
{{- end -}}
{{- end -}}

{{/* Empty where the broker's default applies. */}}
{{- define "quintet.maxDisk" -}}
{{- if .Values.maxDisk -}}
  {{- include "quintet.toml.value" .Values.maxDisk | trimAll "\"" -}}
{{- else if include "quintet.hasVolume" . -}}
  {{- $tenths := 9 -}}
  {{- range (include "quintet.files" . | fromJson).config.sink -}}
    {{- if hasPrefix "/var/lib/quintet/" (.path | default "") }}{{ $tenths = 5 }}{{ end -}}
  {{- end -}}
  {{- div (mul (include "quintet.bytes" .Values.persistence.size) $tenths) 10485760 }}MiB
{{- end -}}
{{- end -}}

{{- define "quintet.hasVolume" -}}
{{- if and .Values.persistence.enabled (not .Values.cluster.enabled) }}true{{ end -}}
{{- end -}}
