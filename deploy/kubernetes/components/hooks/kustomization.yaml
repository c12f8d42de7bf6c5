# Mounts hooks.luau and has the broker load it.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component

# The generated name holds a hash, so a change of script replaces the pod.
configMapGenerator:
  - name: quintet-hooks
    files:
      - hooks.luau

patches:
  # By label, so that it fits the base's StatefulSet and a cluster's Deployment alike.
  - path: mount.yaml
    target: {kind: StatefulSet|Deployment, labelSelector: app.kubernetes.io/name=quintet}
