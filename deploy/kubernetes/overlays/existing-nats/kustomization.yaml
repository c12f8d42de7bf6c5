apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization

resources:
  - ../../base

components:
  - ../../components/cluster

configMapGenerator:
  - name: quintet
    behavior: merge
    envs:
      - quintet.env

patches:
  - path: login.yaml
