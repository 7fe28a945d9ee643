# Copy this to .github/workflows/kernel.yml in a kernel's repository, and name your image of kbh's Dockerfile.
name: kernel
on: [push, pull_request]

jobs:
  build:
    runs-on: ubuntu-24.04
    container: registry.example/kbh:latest
    env:
      KBH_STORE: /tmp/kbh-store
    steps:
      - uses: actions/checkout@v4
      # A cache is never replaced, so each run saves its own and starts from the newest.
      - uses: actions/cache@v4
        with:
          path: /tmp/kbh-store
          key: kbh-${{ github.run_id }}-${{ github.run_attempt }}
          restore-keys: kbh-
      - run: kbh build --config defconfig --summary kbh-out/summary.json
      - run: kbh store gc --max-size 2G
      - uses: actions/upload-artifact@v4
        with:
          name: kernel
          path: |
            kbh-out/arch/x86/boot/bzImage
            kbh-out/summary.json
