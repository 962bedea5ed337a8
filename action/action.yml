name: mochi install
description: Installs a project's dependencies with mochi, and keeps their archives in the job cache

inputs:
  working-directory:
    description: The folder that has the project's lock
    default: .
  arguments:
    description: More flags for `mochi install`, such as `--omit dev`
    default: ""
  version:
    description: The tag of the release to download, unless mochi is on PATH; by default the latest
    default: ""

runs:
  using: composite
  steps:
    - shell: bash
      run: bash "$GITHUB_ACTION_PATH/get-mochi"
      env:
        GH_TOKEN: ${{ github.token }}
        REPOSITORY: ${{ github.action_repository }}
        VERSION: ${{ inputs.version }}
    - id: cache
      shell: bash
      run: bash "$GITHUB_ACTION_PATH/describe-cache"
      working-directory: ${{ inputs.working-directory }}
    - uses: actions/cache@v4
      with:
        path: ${{ steps.cache.outputs.paths }}
        key: ${{ steps.cache.outputs.key }}
        restore-keys: ${{ steps.cache.outputs.prefix }}
    - shell: bash
      run: bash "$GITHUB_ACTION_PATH/install"
      working-directory: ${{ inputs.working-directory }}
      env:
        ARGUMENTS: ${{ inputs.arguments }}
