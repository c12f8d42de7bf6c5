# Mounts quintet.toml, with the Secrets quintet-users and quintet-tls that it refers to.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component

# The generated name holds a hash, so a change to the file replaces the pod. A change to a Secret does
# not: the broker reloads it.
configMapGenerator:
  - name: quintet-config
    files:
      - quintet.toml

patches:
  # By label, so that it fits the base's StatefulSet and a cluster's Deployment alike.
  - path: mount.yaml
    target: {kind: StatefulSet|Deployment, labelSelector: app.kubernetes.io/name=quintet}
