# Has one replica move the single broker's messages into the cluster. Apply it once, then drop it.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component

patches:
  - path: mount.yaml
