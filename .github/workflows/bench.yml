name: Benchmarks

on:
  pull_request:
    types: [opened, synchronize, reopened, edited, labeled, unlabeled]
  schedule:
    - cron: "17 3 * * *"

permissions:
  contents: read

concurrency:
  group: bench-${{ github.ref }}
  cancel-in-progress: true

jobs:
  # Base and head run on one runner, since times from two machines cannot be compared.
  gate:
    if: github.event_name == 'pull_request' && github.event.pull_request.head.repo.full_name == github.repository
    runs-on: ubuntu-latest
    timeout-minutes: 45
    env:
      EXEMPT: ${{ contains(github.event.pull_request.labels.*.name, 'bench-exempt') }}
      BODY: ${{ github.event.pull_request.body }}
      BASE: ${{ github.event.pull_request.base.sha }}
    steps:
      - name: An exemption needs a reason
        if: env.EXEMPT == 'true'
        run: |
          grep -iE '^bench-exempt: *[^[:space:]]' <<<"$BODY" ||
            { echo "::error::add a line 'bench-exempt: REASON' to the description"; exit 1; }
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0
          persist-credentials: false
      - name: Build both
        run: |
          cargo build --locked --release && cp target/release/mochi "$RUNNER_TEMP/head"
          git checkout -q "$BASE"
          cargo build --locked --release && cp target/release/mochi "$RUNNER_TEMP/base"
      - run: '"$RUNNER_TEMP/base" pkg bench resolve --report base.json'
      - run: '"$RUNNER_TEMP/head" pkg bench resolve --baseline base.json --threshold 0.15'
        continue-on-error: ${{ env.EXEMPT == 'true' }}

  nightly:
    if: github.event_name == 'schedule'
    runs-on: ubuntu-latest
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v4
        with:
          persist-credentials: false
      - shell: bash
        run: |
          cargo run --locked --release -- pkg bench resolve --baseline bench/baseline.json --threshold 1000 \
            --report baseline.json | tee table.txt
          sed 's/^/    /' table.txt | tee report.md >>"$GITHUB_STEP_SUMMARY"
      - uses: actions/upload-artifact@v4
        with:
          name: report
          path: |
            baseline.json
            report.md

  # The only job that may write, and it builds nothing.
  propose:
    needs: nightly
    runs-on: ubuntu-latest
    permissions:
      contents: write
      pull-requests: write
    steps:
      - uses: actions/checkout@v4
      - uses: actions/download-artifact@v4
        with:
          name: report
          path: ${{ runner.temp }}
      - env:
          GH_TOKEN: ${{ github.token }}
        run: |
          git switch -c bench-baseline
          cp "$RUNNER_TEMP/baseline.json" bench/
          git -c user.name='github-actions[bot]' -c user.email='github-actions[bot]@users.noreply.github.com' \
            commit -am 'Update the benchmark baseline'
          git push --force origin bench-baseline
          if [ -n "$(gh pr list --head bench-baseline --json number --jq '.[].number')" ]; then
            gh pr edit bench-baseline --body-file "$RUNNER_TEMP/report.md"
          else
            gh pr create --head bench-baseline --title 'Update the benchmark baseline' --body-file "$RUNNER_TEMP/report.md"
          fi
