name: Release

on:
  push:
    tags: ["v[0-9]*"]

permissions:
  contents: read

jobs:
  checks:
    uses: ./.github/workflows/checks.yml

  package:
    strategy:
      matrix:
        runner: [ubuntu-24.04, ubuntu-24.04-arm]
    runs-on: ${{ matrix.runner }}
    steps:
      - uses: actions/checkout@v5
      - name: Check that the tag names the version
        run: grep -Fx "version = \"${GITHUB_REF_NAME#v}\"" Cargo.toml
      - name: Install Rust
        run: rustup default "$(sed -n 's/^rust-version = "\(.*\)"$/\1/p' Cargo.toml)"
      - run: scripts/package
      - name: Try the archive
        run: |
          scripts/install "file://$PWD/target/dist" "$GITHUB_REF_NAME" "$RUNNER_TEMP/prefix"
          "$RUNNER_TEMP/prefix/bin/repofetch" fetch --workspace=examples/hello @hello
      - uses: actions/upload-artifact@v6
        with:
          name: ${{ matrix.runner }}
          path: target/dist/

  # Nobody has run this job yet, so a release does not wait for it, and has no archive for macOS.
  macos:
    runs-on: macos-15
    steps:
      - uses: actions/checkout@v5
      - name: Install Rust
        run: rustup default "$(sed -n 's/^rust-version = "\(.*\)"$/\1/p' Cargo.toml)"
      - run: cargo build --locked --release
      - run: target/release/repofetch fetch --workspace=examples/hello @hello
      - run: cargo test --locked --no-fail-fast

  publish:
    needs: [checks, package]
    runs-on: ubuntu-24.04
    permissions:
      contents: write
    steps:
      - uses: actions/download-artifact@v7
        with:
          path: dist
          merge-multiple: true
      - run: gh release create "$GITHUB_REF_NAME" --repo "$GITHUB_REPOSITORY" --verify-tag --generate-notes dist/*
        env:
          GH_TOKEN: ${{ github.token }}

  try-the-action:
    needs: publish
    runs-on: ubuntu-24.04
    steps:
      - uses: actions/checkout@v5
      - uses: ./
      - run: repofetch fetch --workspace=examples/hello @hello
