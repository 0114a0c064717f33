# RANKS=3 docker compose -f docker/compose.yaml run --rm demo vibration
# Figures appear in the repository's output/. The folder DATA is /data inside.
services:
  demo:
    build:
      context: ..
      dockerfile: docker/Dockerfile
    image: dolfinx-soc
    environment:
      RANKS: ${RANKS:-2}
      OWNER: /demo/owner # Docker makes a missing output/ as root, so that says nothing
    volumes:
      - ../output:/demo/output
      - ./compose.yaml:/demo/owner:ro
      - ${DATA:-..}:/data:ro
      - compiled-forms:/root/.cache
    shm_size: 1gb # MPI's shared memory outgrows Docker's 64 MB
volumes:
  compiled-forms:
