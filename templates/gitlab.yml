# TestDecision as a CI/CD component. docs/gitlab.md says how to include it.
spec:
  inputs:
    image:
      description: The TestDecision image. The variable TESTDECISION_IMAGE overrides it.
      default: $CI_REGISTRY/$CI_PROJECT_ROOT_NAMESPACE/testdecision:v0.1.0-cpu
    sandbox:
      description: "`docker` needs a runner that allows a Docker service, and `process` works on any."
      options: [docker, process]
      default: docker
    stage:
      description: >-
        GitLab starts no pipeline for jobs of `.post` alone, so there we only join the project's own
        pipelines, and never take their place as the merge check.
      default: .post
---
variables:
  TESTDECISION_IMAGE: $[[ inputs.image ]]
  TESTDECISION_SANDBOX: $[[ inputs.sandbox ]]

.testdecision:
  stage: $[[ inputs.stage ]]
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
  # With a threshold, its exit code 3 fails the pipeline. Without one, the rules allow any failure.
  allow_failure:
    exit_codes: [1, 2, 101, 137]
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
  # A push can start both a branch pipeline and a merge request pipeline.
  resource_group: testdecision-$CI_COMMIT_REF_SLUG

testdecision:
  extends: .testdecision-with-token
  rules:
    - if: $TESTDECISION_SANDBOX != "docker"
      when: never
    - if: ($CI_MERGE_REQUEST_IID || $CI_OPEN_MERGE_REQUESTS) && $TESTDECISION_FAIL_UNDER
    - if: $CI_MERGE_REQUEST_IID || $CI_OPEN_MERGE_REQUESTS
      allow_failure: true
  services:
    - name: docker:28.2.2-dind
      alias: docker
  # The project's install has a network, and without TLS it could command this privileged engine.
  variables:
    DOCKER_HOST: tcp://docker:2376
    DOCKER_TLS_CERTDIR: /certs
    DOCKER_TLS_VERIFY: "1"
    DOCKER_CERT_PATH: /certs/client
  script:
    - testdecision ci --cobertura testdecision-coverage.xml

# The merge request's code runs in the job itself, so this job has no token.
testdecision-generate:
  extends: .testdecision
  rules:
    - if: $TESTDECISION_SANDBOX != "process"
      when: never
    - if: $CI_MERGE_REQUEST_IID || $CI_OPEN_MERGE_REQUESTS
      allow_failure: true
  script:
    - env -u TESTDECISION_FAIL_UNDER testdecision ci --mode report

testdecision-publish:
  extends: .testdecision-with-token
  needs: [testdecision-generate]
  rules:
    - if: $TESTDECISION_SANDBOX != "process"
      when: never
    - if: ($CI_MERGE_REQUEST_IID || $CI_OPEN_MERGE_REQUESTS) && $TESTDECISION_FAIL_UNDER
    - if: $CI_MERGE_REQUEST_IID || $CI_OPEN_MERGE_REQUESTS
      allow_failure: true
  script:
    - testdecision ci --from-report testdecision-report.json --cobertura testdecision-coverage.xml
