{{/* Refuses values that fit the schema, but would lose messages or be ignored. */}}
{{- define "quintet.checks" -}}
{{- $cluster := .Values.cluster -}}
{{- if $cluster.enabled -}}
  {{- if eq (empty $cluster.url) (empty $cluster.urlSecret) -}}
    {{- fail "a cluster needs either cluster.url or cluster.urlSecret" -}}
  {{- end -}}
  {{- if contains "@" $cluster.url -}}
    {{- fail "cluster.url holds a login; put it in a Secret, and name that in cluster.urlSecret" -}}
  {{- end -}}
  {{- if ne (empty $cluster.cert) (empty $cluster.key) -}}
    {{- fail "cluster.cert and cluster.key go together" -}}
  {{- end -}}
  {{- if and $cluster.cert (not $cluster.ca) }}{{ fail "cluster.cert needs cluster.ca" }}{{ end -}}
{{- else -}}
  {{- if gt (int .Values.replicaCount) 1 -}}
    {{- fail "several replicas need cluster.enabled; without it, each would have queues of its own" -}}
  {{- end -}}
  {{- range $key := list "url" "urlSecret" "prefix" "credentials" "ca" "cert" "key" -}}
    {{- if get $cluster $key }}{{ fail (printf "cluster.%s needs cluster.enabled" $key) }}{{ end -}}
  {{- end -}}
  {{- if and .Values.maxDisk (not .Values.persistence.enabled) -}}
    {{- fail "maxDisk needs persistence.enabled, or a cluster" -}}
  {{- end -}}
{{- end -}}
{{- if and (dig "sync" "" (.Values.config | default dict)) (not (include "quintet.hasVolume" .)) -}}
  {{- fail "config.sync is for a single node with persistence.enabled" -}}
{{- end -}}
{{- $policy := .Values.networkPolicy -}}
{{- if and (ne .Values.service.type "ClusterIP") $policy.enabled (not (contains "ipBlock" (toJson $policy.from))) -}}
  {{- fail (printf "the NetworkPolicy would block the clients of a %s; add an ipBlock to networkPolicy.from" .Values.service.type) -}}
{{- end -}}
{{- $drain := ternary 5 (dig "drain" 5 (.Values.config | default dict)) $cluster.enabled | toString -}}
{{- $drain = ternary (print $drain "s") $drain (regexMatch "^[0-9.]+$" $drain) | nospace -}}
{{- $start := toDate "2006-01-02" "2000-01-01" -}}
{{- $needed := sub (dateModify $drain $start | unixEpoch) (unixEpoch $start) | add 17 -}}
{{- if le (int .Values.terminationGracePeriodSeconds) $needed -}}
  {{- fail (printf "terminationGracePeriodSeconds must be over %d, or a stopping broker could be killed" $needed) -}}
{{- end -}}
{{- /* JSON writes each byte that is not UTF-8 as this escape. */ -}}
{{- if regexMatch "[^\\\\]\\\\ufffd" (toJson .Values.hooks.script) -}}
  {{- fail "hooks.script is not UTF-8; save it in that encoding" -}}
{{- end -}}
{{- end -}}
