name: TestDecision
on:
  pull_request:
    types: [opened, synchronize, reopened, ready_for_review, labeled, unlabeled, closed]
  issue_comment:
    types: [created]
  workflow_dispatch:
  merge_group:
permissions:
  contents: write
  pull-requests: write
jobs:
  testdecision:
    if: github.event_name != 'issue_comment' || contains(github.event.comment.body, '/testdecision')
    runs-on: ubuntu-latest
    # No job is dropped, so each command gets its answer. A run ends itself after a new push.
    concurrency:
      group: testdecision-${{ github.event.number || github.event.issue.number || github.ref }}
      queue: max
    steps:
      - uses: OWNER/testdecision@v0.1.0
