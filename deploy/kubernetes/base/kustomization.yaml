apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization

resources:
  - stateful-set.yaml
  - service.yaml
  - network-policy.yaml

labels:
  - pairs:
      app.kubernetes.io/name: quintet
    includeSelectors: true

# The generated name holds a hash, so a change of settings replaces the pod.
configMapGenerator:
  - name: quintet
    envs:
      - quintet.env
