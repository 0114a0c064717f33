name: Docker image
on:
  push:
    branches: [main]
  pull_request:
permissions:
  contents: read
jobs:
  demos:
    runs-on: ubuntu-latest
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v4
      - run: docker compose -f docker/compose.yaml build
      - run: docker compose -f docker/compose.yaml run --rm demo quickstart
      - run: RANKS=3 docker compose -f docker/compose.yaml run --rm demo vibration --small
      - run: test -s output/quickstart.png && test -s output/vibration.png
      - uses: actions/upload-artifact@v4
        with:
          name: figures
          path: output
