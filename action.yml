name: Set up repofetch
description: Installs a release of repofetch on a Linux runner, and puts it on the PATH
inputs:
  version:
    description: The release, such as 0.2.0. By default, the one that this action belongs to
    default: ""
  url:
    description: The folder that holds the release's archives. By default, the release in this action's repository
    default: ""
runs:
  using: composite
  steps:
    - shell: bash
      env:
        VERSION: ${{ inputs.version }}
        URL: ${{ inputs.url }}
        # The first is empty where a workflow uses the action from its own checkout.
        REPOSITORY: ${{ github.action_repository || github.repository }}
      run: |
        version=${VERSION:-$(sed -n 's/^version = "\(.*\)"$/\1/p' "$GITHUB_ACTION_PATH/Cargo.toml")}
        url=${URL:-$GITHUB_SERVER_URL/$REPOSITORY/releases/download/v${version#v}}
        "$GITHUB_ACTION_PATH/scripts/install" "$url" "$version" "$RUNNER_TEMP/repofetch"
        echo "$RUNNER_TEMP/repofetch/bin" >>"$GITHUB_PATH"
