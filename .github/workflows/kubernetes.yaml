# Runs tests/kubernetes on kind.
# This workflow is linted, and has never been run.
name: kubernetes

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  pods:
    runs-on: ubuntu-24.04
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v5
        with:
          # The last release's chart and source come from the history.
          fetch-depth: 0
      - uses: azure/setup-helm@v4
      - uses: helm/kind-action@v1
        with:
          cluster_name: quintet
      - name: Build this image and the last release's
        run: |
          release=$(sed -n 's/^LAST_RELEASE=//p' tests/kubernetes)
          docker build --file deploy/Dockerfile --tag quintet:test .
          git archive "$release" | docker build --file deploy/Dockerfile --tag "quintet:$release" -
          kind load docker-image --name quintet quintet:test "quintet:$release"
      - run: tests/kubernetes quintet:test
        env:
          QUINTET_TEST_CONTEXT: kind-quintet
