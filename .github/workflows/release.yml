# Makes the files that action/install.sh looks for, and the server's images.
name: Release
on:
  push:
    tags: ["v*.*.*"]
permissions:
  contents: read
env:
  TESTDECISION_ACTION: ${{ github.repository }}@${{ github.ref_name }}

jobs:
  binary:
    strategy:
      matrix:
        include:
          - { name: x86_64-linux, runner: ubuntu-22.04, container: "", features: "" }
          - { name: aarch64-linux, runner: ubuntu-22.04-arm, container: "", features: "" }
          - { name: x86_64-linux-cuda, runner: ubuntu-22.04, container: "nvidia/cuda:12.4.1-devel-ubuntu22.04", features: cuda }
    runs-on: ${{ matrix.runner }}
    container: ${{ matrix.container }}
    env:
      NAME: ${{ matrix.name }}
      FEATURES: ${{ matrix.features }}
      # The builder has no GPU to ask. Ampere is the first with bf16.
      CUDA_COMPUTE_CAP: "80"
    steps:
      - if: matrix.container
        run: apt-get update && apt-get install --yes curl git cmake
      - uses: actions/checkout@v5
        with:
          persist-credentials: false
      - name: Check that the tag is the crate's version
        run: grep --quiet --line-regexp "version = \"${GITHUB_REF_NAME#v}\"" Cargo.toml
      - uses: dtolnay/rust-toolchain@stable
      - run: |
          cargo build --release --locked --features "$FEATURES"
          tar -czf "testdecision-$NAME.tar.gz" LICENSE -C target/release testdecision
      - uses: actions/upload-artifact@v4
        with:
          name: ${{ matrix.name }}
          path: "*.tar.gz"

  packages:
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v5
        with:
          persist-credentials: false
      - uses: dtolnay/rust-toolchain@stable
      - run: .ci/packages

  release:
    needs: [binary, packages]
    runs-on: ubuntu-latest
    permissions:
      contents: write
    steps:
      - uses: actions/download-artifact@v5
        with:
          pattern: "*-linux*"
          merge-multiple: true
      - run: |
          sha256sum -- *.tar.gz > SHA256SUMS
          echo "$GITHUB_SHA" > COMMIT
          gh release create "$GITHUB_REF_NAME" --repo "$GITHUB_REPOSITORY" --generate-notes -- *.tar.gz SHA256SUMS COMMIT
        env:
          GH_TOKEN: ${{ github.token }}

  image:
    needs: packages
    strategy:
      matrix:
        flavour: [cpu, cuda]
    runs-on: ubuntu-latest
    permissions:
      contents: read
      packages: write
    env:
      FLAVOUR: ${{ matrix.flavour }}
    steps:
      - uses: actions/checkout@v5
        with:
          persist-credentials: false
      - run: |
          image="ghcr.io/${GITHUB_REPOSITORY,,}:$GITHUB_REF_NAME-$FLAVOUR"
          docker build --build-arg FLAVOUR --build-arg TESTDECISION_ACTION --tag "$image" .
          docker login ghcr.io --username "$GITHUB_ACTOR" --password-stdin <<< "$TOKEN"
          docker push "$image"
        env:
          TOKEN: ${{ github.token }}
