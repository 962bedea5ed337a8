name: Release

on:
  push:
    tags: ["v*"]

permissions:
  contents: read

jobs:
  build:
    runs-on: ${{ matrix.os }}
    strategy:
      matrix:
        include:
          # The oldest image, so that the binary runs on the oldest glibc.
          - { os: ubuntu-22.04, target: x86_64-unknown-linux-gnu, file: mochi }
          - { os: macos-latest, target: aarch64-apple-darwin, file: mochi }
          - { os: windows-latest, target: x86_64-pc-windows-msvc, file: mochi.exe }
    steps:
      - uses: actions/checkout@v4
        with:
          persist-credentials: false
      - run: cargo test --locked --release --test platforms
      - run: tar -czf mochi-${{ matrix.target }}.tar.gz -C target/release ${{ matrix.file }}
      - uses: actions/upload-artifact@v4
        with:
          name: ${{ matrix.target }}
          path: mochi-*.tar.gz

  publish:
    needs: build
    runs-on: ubuntu-latest
    permissions:
      contents: write
    steps:
      - uses: actions/download-artifact@v4
        with:
          merge-multiple: true
      - env:
          GH_TOKEN: ${{ github.token }}
          GH_REPO: ${{ github.repository }}
        run: |
          sha256sum mochi-*.tar.gz >SHA256SUMS
          gh release create "$GITHUB_REF_NAME" --draft --generate-notes mochi-*.tar.gz SHA256SUMS
