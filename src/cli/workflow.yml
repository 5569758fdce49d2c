# Writes tests for each pull request, and offers them in a follow-up pull request.
#
# The runner needs Docker, and `testdecision` on its PATH. The repository must allow Actions to
# create pull requests (Settings > Actions > General). GitHub starts no CI on a follow-up that a
# workflow's token has opened: approve its runs, or close and reopen it.
name: TestDecision

on: pull_request

concurrency:
  group: testdecision-${{ github.event.pull_request.number }}
  cancel-in-progress: true

permissions:
  contents: write
  pull-requests: write

jobs:
  extend:
    # A fork's token cannot write, and a follow-up needs no follow-up.
    if: >-
      github.event.pull_request.head.repo.full_name == github.repository
      && !startsWith(github.head_ref, 'testdecision/')
    runs-on: self-hosted
    steps:
      - uses: actions/checkout@v5
        with:
          ref: ${{ github.event.pull_request.head.sha }}
          fetch-depth: 0
          persist-credentials: false
      - name: Write tests
        run: testdecision extend --base "origin/$GITHUB_BASE_REF" --dry-run --report "$RUNNER_TEMP/report.json"
      - name: Publish them
        run: testdecision publish --report "$RUNNER_TEMP/report.json"
        env:
          TESTDECISION_GITHUB_TOKEN: ${{ github.token }}
          TESTDECISION_GITHUB_API_URL: ${{ github.api_url }}
          TESTDECISION_REPOSITORY: ${{ github.repository }}
          TESTDECISION_PULL_REQUEST: ${{ github.event.pull_request.number }}
