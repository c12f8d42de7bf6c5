# Turns the base's one broker into three replicas. The overlay has to set QUINTET_CLUSTER,
# and QUINTET_MAX_DISK to what its NATS can hold.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component

resources:
  - disruption-budget.yaml

patches:
  - path: replicas.yaml
  # Replicas keep nothing, and a StatefulSet would not replace the pod of a node that died.
  - target: {kind: StatefulSet, name: quintet}
    options: {allowKindChange: true}
    patch: |
      - {op: replace, path: /kind, value: Deployment}
      - {op: remove, path: /spec/serviceName}
      - {op: remove, path: /spec/volumeClaimTemplates}
      - op: add
        path: /spec/strategy
        value: {type: RollingUpdate, rollingUpdate: {maxSurge: 1, maxUnavailable: 0}}
  - target: {kind: ConfigMap, name: quintet}
    patch: |
      - {op: remove, path: /data/QUINTET_DATA_DIR}
      - {op: remove, path: /data/QUINTET_DRAIN}
