name: Set up repofetch
description: Installs a release of repofetch on a Linux runner, and puts it on the PATH. On other runners, jobs use plain Bazel
inputs:
  version:
    description: The release, such as 0.2.0. By default, the one that this action belongs to
    default: ""
  url:
    description: The directory that holds the release's archives. By default, the release in this action's repository
    default: ""
  token:
    description: A token that may read this action's repository, if that is private
    default: ${{ github.token }}
outputs:
  installed:
    description: Whether there is an archive for this runner, as true or false
    value: ${{ steps.install.outputs.installed }}
runs:
  using: composite
  steps:
    - id: install
      shell: bash
      env:
        VERSION: ${{ inputs.version }}
        URL: ${{ inputs.url }}
        RELEASE_TOKEN: ${{ inputs.token }}
        # The first is empty where a workflow uses the action from its own checkout.
        REPOSITORY: ${{ github.action_repository || github.repository }}
      run: |
        version=${VERSION:-$(sed -n 's/^version = "\(.*\)"$/\1/p' "$GITHUB_ACTION_PATH/Cargo.toml")}
        # Only GitHub is given the token.
        [ -n "$URL" ] || export RELEASE_API=$GITHUB_API_URL/repos/$REPOSITORY/releases
        url=${URL:-$GITHUB_SERVER_URL/$REPOSITORY/releases/download/v${version#v}}
        status=0 installed=true
        "$GITHUB_ACTION_PATH/scripts/install" "$url" "$version" "$RUNNER_TEMP/repofetch" || status=$?
        if [ "$status" = 3 ]; then
          installed=false
          echo "::notice::There is no archive of repofetch for this runner, so Bazel will fetch by itself"
          mkdir -p "$RUNNER_TEMP/repofetch/bin"
          cp "$GITHUB_ACTION_PATH/scripts/without-repofetch" "$RUNNER_TEMP/repofetch/bin/repofetch"
        elif [ "$status" != 0 ]; then
          exit "$status"
        fi
        echo "installed=$installed" >>"$GITHUB_OUTPUT"
        echo "$RUNNER_TEMP/repofetch/bin" >>"$GITHUB_PATH"
