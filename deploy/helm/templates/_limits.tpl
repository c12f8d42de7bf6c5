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
  {{- range .Values.sinks -}}
    {{- if and (eq .type "file") (hasPrefix "/var/lib/quintet/" (include "quintet.sinkPath" (list $ .))) }}{{ $tenths = 5 }}{{ end -}}
  {{- end -}}
  {{- div (mul (include "quintet.bytes" .Values.persistence.size) $tenths) 10485760 }}MiB
{{- end -}}
{{- end -}}

{{/* Four fifths of --max-disk, so that logs which a sink still needs leave space for jobs. */}}
{{- define "quintet.logsMaxDisk" -}}
{{- $whole := include "quintet.maxDisk" . | default (ternary "1GiB" "" .Values.cluster.enabled) -}}
{{- if .Values.logs.maxDisk -}}
  {{- include "quintet.toml.value" .Values.logs.maxDisk | trimAll "\"" -}}
{{- else if $whole -}}
  {{- $quantity := nospace $whole | trimSuffix "B" | replace "K" "k" | replace "ki" "Ki" -}}
  {{- div (mul (include "quintet.bytes" $quantity) 4) 5120 }}KiB
{{- end -}}
{{- end -}}

{{- define "quintet.hasVolume" -}}
{{- if and .Values.persistence.enabled (not .Values.cluster.enabled) }}true{{ end -}}
{{- end -}}
