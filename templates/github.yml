name: TestDecision
on:
  pull_request:
    types: [opened, synchronize, reopened, ready_for_review, closed]
  issue_comment:
    types: [created]
  workflow_dispatch:
permissions:
  contents: write
  pull-requests: write
jobs:
  testdecision:
    if: github.event_name != 'issue_comment' || contains(github.event.comment.body, '/testdecision')
    runs-on: ubuntu-latest
    concurrency:
      group: testdecision-${{ github.event.number || github.event.issue.number || github.ref }}
      cancel-in-progress: ${{ github.event_name == 'pull_request' }}
    steps:
      - uses: OWNER/testdecision@v0.1.0
