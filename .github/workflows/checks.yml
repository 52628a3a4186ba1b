# The steps of .ci/run, spread over several machines. A release ships what `build` made here, so no
# job uses a cache, which another run could have written.
name: Checks

on:
  pull_request:
  push:
    branches: [main]
  workflow_call:

permissions:
  contents: read

concurrency:
  group: checks-${{ github.ref }}
  cancel-in-progress: ${{ github.event_name == 'pull_request' }}

env:
  RUSTUP_TOOLCHAIN: "1.95"

jobs:
  source:
    name: ${{ matrix.steps }}
    strategy:
      fail-fast: false
      matrix:
        include:
          - {steps: lint links deny clippy fuzz, runner: ubuntu-24.04, tools: true}
          - {steps: advisories, runner: ubuntu-24.04, tools: true}
          - {steps: test slow, runner: ubuntu-24.04, tools: false}
          - {steps: ledger, runner: ubuntu-24.04, tools: true}
          - {steps: macos, runner: macos-15, tools: false}
    runs-on: ${{ matrix.runner }}
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@3d3c42e5aac5ba805825da76410c181273ba90b1 # v7.0.1
        with:
          persist-credentials: false
      - uses: ./.github/actions/setup
        with:
          tools: ${{ matrix.tools }}
      - run: xargs .ci/run <<<"$STEPS"
        env:
          STEPS: ${{ matrix.steps }}

  build:
    name: build ${{ matrix.platform }}
    strategy:
      fail-fast: false
      matrix:
        include:
          - {platform: linux-amd64, runner: ubuntu-24.04}
          - {platform: linux-arm64, runner: ubuntu-24.04-arm}
          - {platform: darwin-amd64, runner: macos-15-intel}
          - {platform: darwin-arm64, runner: macos-15}
    runs-on: ${{ matrix.runner }}
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@3d3c42e5aac5ba805825da76410c181273ba90b1 # v7.0.1
        with:
          persist-credentials: false
      - uses: ./.github/actions/setup
        with:
          tools: false
      - run: .ci/run build archive
      - uses: actions/upload-artifact@bbbca2ddaa5d8feaa63e36b76fdaad77386f024f # v7.0.0
        with:
          name: archive-${{ matrix.platform }}
          path: dist
          if-no-files-found: error
      - uses: actions/upload-artifact@bbbca2ddaa5d8feaa63e36b76fdaad77386f024f # v7.0.0
        if: runner.os == 'Linux'
        with:
          name: binaries-${{ matrix.platform }}
          path: target/ci
          if-no-files-found: error

  binaries:
    name: ${{ matrix.steps }}
    needs: build
    strategy:
      fail-fast: false
      matrix:
        include:
          - steps: interop bench
          - steps: deploy release
          - steps: cluster
    runs-on: ubuntu-24.04
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@3d3c42e5aac5ba805825da76410c181273ba90b1 # v7.0.1
        with:
          persist-credentials: false
      - uses: ./.github/actions/setup
      - uses: actions/download-artifact@3e5f45b2cfb9172054b4087a40e8e0b5a5461e7c # v8.0.1
        with:
          name: binaries-linux-amd64
          path: target/ci
      - run: chmod +x target/ci/swirls-proxy*
      - run: xargs .ci/run <<<"$STEPS"
        env:
          STEPS: ${{ matrix.steps }}
          SWIRLS_BINARIES: target/ci
