# A tag such as v0.3.0 publishes the archives, the image and both charts, under the account that
# owns the repository. docs/install.md names this file as the signer, so keep its name.
name: Release

on:
  push:
    tags: ["v[0-9]+.[0-9]+.[0-9]+*"]

permissions:
  contents: read

concurrency:
  group: release-${{ github.ref }}

env:
  RUSTUP_TOOLCHAIN: "1.95"

defaults:
  run:
    shell: bash

jobs:
  versions:
    name: versions
    runs-on: ubuntu-24.04
    timeout-minutes: 5
    steps:
      - uses: actions/checkout@3d3c42e5aac5ba805825da76410c181273ba90b1 # v7.0.1
        with:
          persist-credentials: false
      - run: python3 .ci/release check "$GITHUB_REF_NAME"

  checks:
    name: checks
    needs: versions
    uses: ./.github/workflows/checks.yml

  publish:
    name: publish
    needs: checks
    runs-on: ubuntu-24.04
    timeout-minutes: 20
    permissions:
      attestations: write # Stores the provenance.
      contents: write # Makes the release.
      id-token: write # Signs as this workflow, with no key to keep.
      packages: write # Pushes the image and the charts.
    env:
      REGISTRY: ghcr.io
      REPOSITORY: ${{ github.server_url }}/${{ github.repository }}
    steps:
      - uses: actions/checkout@3d3c42e5aac5ba805825da76410c181273ba90b1 # v7.0.1
        with:
          persist-credentials: false
      - uses: ./.github/actions/setup
        with:
          tools: false
      - uses: sigstore/cosign-installer@6f9f17788090df1f26f669e9d70d6ae9567deba6 # v4.1.2
      - uses: actions/download-artifact@3e5f45b2cfb9172054b4087a40e8e0b5a5461e7c # v8.0.1
        with:
          pattern: archive-*
          path: dist
          merge-multiple: true
      - uses: actions/download-artifact@3e5f45b2cfb9172054b4087a40e8e0b5a5461e7c # v8.0.1
        with:
          pattern: binaries-*
          path: target

      # buildah, cosign and the attestations all read Docker's login.
      - name: Sign in
        env:
          TOKEN: ${{ github.token }}
        run: |
          docker login "$REGISTRY" --username "$GITHUB_ACTOR" --password-stdin <<<"$TOKEN"
          helm registry login "$REGISTRY" --username "$GITHUB_ACTOR" --password-stdin <<<"$TOKEN"
      - name: Push the image and the charts
        id: pushed
        run: |
          name=$REGISTRY/${GITHUB_REPOSITORY,,}
          echo "name=$name" >>"$GITHUB_OUTPUT"
          python3 .ci/release push "$name" "$REPOSITORY" dist \
            --amd64 target/binaries-linux-amd64/swirls-proxy-static \
            --arm64 target/binaries-linux-arm64/swirls-proxy-static >>"$GITHUB_OUTPUT"

      - name: Sign the image, the charts and the list of files
        working-directory: dist
        env:
          NAME: ${{ steps.pushed.outputs.name }}
          IMAGE: ${{ steps.pushed.outputs.image }}
          CHART: ${{ steps.pushed.outputs.chart }}
          LIBRARY: ${{ steps.pushed.outputs.library }}
        run: |
          cosign sign --yes --recursive "$NAME@$IMAGE"
          cosign sign --yes "$NAME/charts/swirls-proxy@$CHART"
          cosign sign --yes "$NAME/charts/swirls-proxy-lib@$LIBRARY"
          sha256sum swirls-proxy-* >SHA256SUMS
          cosign sign-blob --yes --bundle SHA256SUMS.sigstore.json SHA256SUMS
      - name: Attest where the files were built, the packed charts among them
        uses: actions/attest@1e69f48acb82d1966a394da916b4c1698aa569d6 # v4.2.2
        with:
          subject-checksums: dist/SHA256SUMS
      - name: Attest where the image was built
        uses: actions/attest@1e69f48acb82d1966a394da916b4c1698aa569d6 # v4.2.2
        with:
          subject-name: ${{ steps.pushed.outputs.name }}
          subject-digest: ${{ steps.pushed.outputs.image }}
          push-to-registry: true
          create-storage-record: false
      - name: Attest what the image holds
        uses: actions/attest@1e69f48acb82d1966a394da916b4c1698aa569d6 # v4.2.2
        with:
          subject-name: ${{ steps.pushed.outputs.name }}
          subject-digest: ${{ steps.pushed.outputs.image }}
          sbom-path: dist/swirls-proxy-${{ github.ref_name }}-image.cdx.json
          push-to-registry: true
          create-storage-record: false

      - name: Make the release
        env:
          GH_TOKEN: ${{ github.token }}
        run: |
          python3 .ci/release notes "$REPOSITORY" >target/notes.md
          flags=(--verify-tag --title "$GITHUB_REF_NAME" --notes-file target/notes.md)
          if [[ $GITHUB_REF_NAME == *-* ]]; then flags+=(--prerelease); fi
          gh release create "$GITHUB_REF_NAME" "${flags[@]}" dist/*
