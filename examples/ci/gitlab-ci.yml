# Copy this to .gitlab-ci.yml in a kernel's repository, and name your image of kbh's Dockerfile.
kernel:
  image: registry.example/kbh:latest
  variables:
    # GitLab caches only what lies in the project's directory. kbh hides the store from the build.
    KBH_STORE: $CI_PROJECT_DIR/kbh-store
  cache:
    key: kbh
    paths: [kbh-store]
    # What a failed build has compiled is worth keeping too.
    when: always
  script:
    - kbh build --config defconfig --summary kbh-out/summary.json
    - kbh store gc --max-size 2G
  artifacts:
    paths:
      - kbh-out/arch/x86/boot/bzImage
      - kbh-out/summary.json
