# Builds the binaries, the image and the chart for a tag such as v0.1.0, and publishes them.
# This workflow is linted, and has never been run.
name: release

on:
  push:
    tags: ["v*"]

permissions:
  contents: read

defaults:
  run:
    shell: bash

jobs:
  versions:
    runs-on: ubuntu-24.04
    outputs:
      version: ${{ steps.names.outputs.version }}
      image: ${{ steps.names.outputs.image }}
    steps:
      - uses: actions/checkout@v5
      - id: names
        name: Check that the tag, the crate and the chart agree
        run: |
          version=${GITHUB_REF_NAME#v}
          grep -Fx "version = \"$version\"" Cargo.toml
          grep -Fx "version: $version" deploy/helm/Chart.yaml
          grep -Fx "appVersion: $version" deploy/helm/Chart.yaml
          echo "version=$version" >>"$GITHUB_OUTPUT"
          echo "image=ghcr.io/${GITHUB_REPOSITORY,,}" >>"$GITHUB_OUTPUT"

  build:
    needs: versions
    strategy:
      matrix:
        # Each on its own kind of machine, because emulation would take hours.
        include:
          - {arch: amd64, runner: ubuntu-24.04}
          - {arch: arm64, runner: ubuntu-24.04-arm}
    runs-on: ${{ matrix.runner }}
    permissions:
      contents: read
      packages: write
    env:
      IMAGE: ${{ needs.versions.outputs.image }}:${{ needs.versions.outputs.version }}-${{ matrix.arch }}
      ARCHIVE: quintet-${{ needs.versions.outputs.version }}-linux-${{ matrix.arch }}.tar.gz
    steps:
      - uses: actions/checkout@v5
      - name: Build the image, and see it turn ready
        run: |
          docker build --file deploy/Dockerfile --tag "$IMAGE" .
          docker run --detach --name broker "$IMAGE"
          timeout 60 sh -c 'until docker exec broker quintet health; do sleep 1; done'
      - name: Pack the image's binary
        run: |
          docker cp broker:/usr/local/bin/quintet .
          tar --create --gzip --file "$ARCHIVE" quintet LICENSE README.md
      - uses: actions/upload-artifact@v4
        with:
          name: ${{ matrix.arch }}
          path: ${{ env.ARCHIVE }}
      - uses: docker/login-action@v3
        with:
          registry: ghcr.io
          username: ${{ github.actor }}
          password: ${{ github.token }}
      - run: docker push "$IMAGE"

  publish:
    needs: [versions, build]
    runs-on: ubuntu-24.04
    permissions:
      contents: write
      packages: write
    env:
      IMAGE: ${{ needs.versions.outputs.image }}
      VERSION: ${{ needs.versions.outputs.version }}
    steps:
      - uses: actions/checkout@v5
      - uses: actions/download-artifact@v5
        with:
          path: dist
          merge-multiple: true
      - uses: azure/setup-helm@v4
      - uses: docker/login-action@v3
        with:
          registry: ghcr.io
          username: ${{ github.actor }}
          password: ${{ github.token }}
      - name: Join the two images under one tag
        run: docker buildx imagetools create --tag "$IMAGE:$VERSION" "$IMAGE:$VERSION-amd64" "$IMAGE:$VERSION-arm64"
      - name: Package the chart, with that image as its default
        run: |
          sed -i "s|^  repository: quintet$|  repository: $IMAGE|" deploy/helm/values.yaml
          helm package deploy/helm --destination dist
      - name: Publish the release
        env:
          GH_TOKEN: ${{ github.token }}
        run: |
          (cd dist && sha256sum -- quintet-* >SHA256SUMS)
          gh release create "$GITHUB_REF_NAME" dist/* --verify-tag --generate-notes
