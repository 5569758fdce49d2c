# TestDecision for merge request pipelines. docs/gitlab.md says how to include it.

variables:
  # `docker` needs a runner that allows a Docker service, and `process` works on any.
  TESTDECISION_SANDBOX: docker

.testdecision:
  stage: test
  needs: []
  interruptible: true
  image:
    name: $TESTDECISION_IMAGE
    entrypoint: [""]
  inherit:
    default: [tags]
  variables:
    # TestDecision fetches the merge request for itself.
    GIT_STRATEGY: none
  artifacts:
    when: always
    paths: [testdecision-report.json, testdecision-report.patch]
    reports:
      coverage_report:
        coverage_format: cobertura
        path: testdecision-coverage.xml

# Only these jobs get a token that is scoped to the environment `testdecision`.
.testdecision-with-token:
  extends: .testdecision
  environment:
    name: testdecision
    action: prepare

testdecision:
  extends: .testdecision-with-token
  rules:
    - if: $CI_MERGE_REQUEST_IID && $TESTDECISION_SANDBOX == "docker"
  services:
    - name: docker:dind
      alias: docker
  variables:
    DOCKER_HOST: tcp://docker:2375
    DOCKER_TLS_CERTDIR: ""
  script:
    - testdecision ci --cobertura testdecision-coverage.xml

# The merge request's code runs in the job itself, so this job has no token.
testdecision-generate:
  extends: .testdecision
  rules:
    - if: $CI_MERGE_REQUEST_IID && $TESTDECISION_SANDBOX == "process"
  script:
    - env -u TESTDECISION_FAIL_UNDER testdecision ci --mode report

testdecision-publish:
  extends: .testdecision-with-token
  needs: [testdecision-generate]
  rules:
    - if: $CI_MERGE_REQUEST_IID && $TESTDECISION_SANDBOX == "process"
  script:
    - testdecision ci --from-report testdecision-report.json --cobertura testdecision-coverage.xml
