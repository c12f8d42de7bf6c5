{{/* Helm's own toToml writes every whole number as a float, which the broker refuses. */}}
{{- define "quintet.toml" -}}
{{- $tables := dict -}}
{{- range $key, $value := . -}}
  {{- if and (kindIs "slice" $value) $value (kindIs "map" (first $value)) -}}
    {{- $_ := set $tables $key $value -}}
  {{- else -}}
    {{- printf "%s = %s\n" $key (include "quintet.toml.value" $value) -}}
  {{- end -}}
{{- end -}}
{{- range $name, $list := $tables -}}
  {{- range $list -}}
    {{- printf "\n[[%s]]\n" $name -}}
    {{- range $key, $value := . -}}
      {{- printf "%s = %s\n" (include "quintet.toml.key" $key) (include "quintet.toml.value" $value) -}}
    {{- end -}}
  {{- end -}}
{{- end -}}
{{- end -}}

{{- define "quintet.toml.key" -}}
{{- ternary . (toRawJson .) (regexMatch "^[A-Za-z0-9_-]+$" .) -}}
{{- end -}}

{{/* Apart from tables, JSON's values are also TOML's. */}}
{{- define "quintet.toml.value" -}}
{{- if kindIs "map" . -}}
  {{- $pairs := list -}}
  {{- range $key, $value := . -}}
    {{- $pairs = append $pairs (printf "%s = %s" (include "quintet.toml.key" $key) (include "quintet.toml.value" $value)) -}}
  {{- end -}}
  {{- printf "{ %s }" (join ", " $pairs) -}}
{{- else -}}
  {{- toRawJson . -}}
{{- end -}}
{{- end -}}
