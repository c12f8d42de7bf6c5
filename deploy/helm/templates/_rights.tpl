{{/*
The Secret's key with a token that has a right, as JSON, given the root, the right and a destination. It is
empty if there is none.
*/}}
{{- define "quintet.tokenFor" -}}
{{- $values := (index . 0).Values -}}
{{- $token := dict -}}
{{- range $user := $values.users -}}
  {{- range get $user (index $ 1) | default list -}}
    {{- if regexMatch (printf "^%s$" (regexQuoteMeta . | replace "\\*" ".*")) (index $ 2) -}}
      {{- $token = $token | default $user.token | default dict -}}
    {{- end -}}
  {{- end -}}
{{- end -}}
{{- toJson $token -}}
{{- end -}}
