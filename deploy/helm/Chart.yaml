apiVersion: v2
name: quintet
description: A message broker for logs, events and jobs
type: application
version: 0.1.0
appVersion: 0.1.0
kubeVersion: ">=1.27.0-0"
keywords: [broker, queue, logs]
