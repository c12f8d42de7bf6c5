#!/usr/bin/env bash
# Wraps the alert rules in a PrometheusRule, which Kustomize cannot do by itself.
set -euo pipefail
cd "$(dirname "$0")/.."

cat >deploy/kubernetes/components/monitoring/prometheus-rule.yaml <<END
# Generated from deploy/alerts/rules.yaml by scripts/wrap-alerts.sh. Do not edit.
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: quintet
spec:
$(sed 's/^./  &/' deploy/alerts/rules.yaml)
END
