# Pushing a tag such as v0.1.0 runs the tests, and then publishes the command line, the images, the chart and a manifest.
name: release

on:
  push:
    tags: ["v[0-9]+.[0-9]+.[0-9]+*"]

permissions:
  contents: read

jobs:
  versions:
    runs-on: ubuntu-24.04
    outputs:
      version: ${{ steps.check.outputs.version }}
      registry: ${{ steps.check.outputs.registry }}
    steps:
      - uses: actions/checkout@v4
        with: {persist-credentials: false}
      - id: check
        name: Check that the crates and the chart carry the tag's version
        run: |
          version=${GITHUB_REF_NAME#v}
          grep -Fx "version = \"$version\"" Cargo.toml
          grep -Fx "version: $version" charts/p4k/Chart.yaml
          grep -Fx "appVersion: $version" charts/p4k/Chart.yaml
          echo "version=$version" >>"$GITHUB_OUTPUT"
          echo "registry=ghcr.io/${GITHUB_REPOSITORY_OWNER,,}" >>"$GITHUB_OUTPUT"

  test:
    needs: versions
    runs-on: ubuntu-24.04
    steps:
      - uses: actions/checkout@v4
        with: {persist-credentials: false}
      # The tests install Debian 12's packages, and make their own namespaces and cgroups.
      - name: Lint and test
        run: |
          sudo modprobe br_netfilter
          docker run --rm --privileged --cgroupns=host --volume "$PWD:/src" --workdir /src \
            --volume /root/.cache --volume /tmp docker.io/library/rust:1.95-bookworm \
            sh -c 'git config --global safe.directory /src && rustup component add clippy rustfmt && .ci/run'

  build:
    needs: [versions, test]
    strategy:
      matrix:
        include:
          - {arch: amd64, runner: ubuntu-24.04}
          - {arch: arm64, runner: ubuntu-24.04-arm}
    runs-on: ${{ matrix.runner }}
    permissions:
      contents: read
      packages: write
    env:
      ARCH: ${{ matrix.arch }}
      REGISTRY: ${{ needs.versions.outputs.registry }}
      VERSION: ${{ needs.versions.outputs.version }}
    steps:
      - uses: actions/checkout@v4
        with: {persist-credentials: false}
      - name: Build the command line
        run: |
          docker build -f Containerfile --target cli --output out .
          ln -s p4k out/kubectl-p4
          cp LICENSE out
          tar -czf "p4k-$VERSION-linux-$ARCH.tar.gz" -C out p4k kubectl-p4 LICENSE
      - name: Build and push the images
        env:
          TOKEN: ${{ github.token }}
        run: |
          docker login "${REGISTRY%%/*}" --username "$GITHUB_ACTOR" --password-stdin <<<"$TOKEN"
          for image in operator agent; do
            docker build -f Containerfile --target "$image" -t "$REGISTRY/p4k-$image:$VERSION-$ARCH" .
            docker push "$REGISTRY/p4k-$image:$VERSION-$ARCH"
          done
      - uses: actions/upload-artifact@v4
        with:
          name: cli-${{ matrix.arch }}
          path: p4k-*.tar.gz

  publish:
    needs: [versions, build]
    runs-on: ubuntu-24.04
    permissions:
      contents: write
      packages: write
    env:
      GH_TOKEN: ${{ github.token }}
      REGISTRY: ${{ needs.versions.outputs.registry }}
      VERSION: ${{ needs.versions.outputs.version }}
    steps:
      - uses: actions/checkout@v4
        with: {persist-credentials: false}
      - uses: actions/download-artifact@v4
        with: {path: dist, pattern: "cli-*", merge-multiple: true}
      - name: Join the architectures' images
        run: |
          docker login "${REGISTRY%%/*}" --username "$GITHUB_ACTOR" --password-stdin <<<"$GH_TOKEN"
          for image in "$REGISTRY"/p4k-{operator,agent}:"$VERSION"; do
            docker buildx imagetools create --tag "$image" "$image-amd64" "$image-arm64"
          done
      - name: Package and push the chart, pointed at those images
        run: |
          sed -i "s|^  registry: localhost$|  registry: $REGISTRY|" charts/p4k/values.yaml
          helm package charts/p4k --destination dist
          helm registry login "${REGISTRY%%/*}" --username "$GITHUB_ACTOR" --password-stdin <<<"$GH_TOKEN"
          helm push "dist/p4k-$VERSION.tgz" "oci://$REGISTRY/charts"
      - name: Write the plain manifest
        run: |
          xtask/scripts/plain-manifest.sh --set rbac.admissionPolicies=Always >dist/p4k.yaml
          cp charts/p4k/files/make-certificate.sh dist
      - name: Make the release
        run: |
          (cd dist && sha256sum p4k* make-certificate.sh >SHA256SUMS)
          gh release create "$GITHUB_REF_NAME" --verify-tag --generate-notes dist/*
