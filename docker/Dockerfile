# Build from the top of the checkout; docs/how-to/install.md has the details.
#   docker build -t bpeg -f docker/Dockerfile .
#   mkdir -p results
#   docker run --rm --user "$(id -u):$(id -g)" -v "$PWD/results:/app/results" bpeg
#   docker run --rm bpeg python scripts/run_tests.py
# The base decides where DOLFINx comes from:
#   the default, which has micromamba          environment.yml, from conda-forge
#   --build-arg BASE=dolfinx/dolfinx:v0.11.0   the base's own build
#   --build-arg BASE=debian:trixie             the community wheel, for x86-64 only
ARG BASE=docker.io/mambaorg/micromamba:2.9.0
FROM ${BASE}

# micromamba's image has a user of its own, and an entry point that activates another environment.
USER root
ENTRYPOINT []

# PATH alone selects the environment, with its compiler and mpirun: nothing has to be activated.
# PYTHONPATH is left alone: the official DOLFINx image finds DOLFINx through it.
ENV PATH=/opt/venv/bin:${PATH}

# For networks where pip and micromamba need other certificates: the path of a bundle mounted
# during the build.
ARG PIP_CERT
WORKDIR /app

# Dependencies come before the source, so that an edit does not install them again.
COPY environment.yml ./
RUN if python3 -c "import mpi4py.MPI, dolfinx" 2>/dev/null; then \
        echo "Using the DOLFINx of the base image"; \
    elif command -v micromamba >/dev/null; then \
        micromamba create --yes --quiet --prefix /opt/venv --file environment.yml \
            --override-channels --channel conda-forge ${PIP_CERT:+--ssl-verify "$PIP_CERT"} \
        && micromamba clean --yes --all --force-pkgs-dirs >/dev/null; \
    elif [ "$(uname -m)" = x86_64 ]; then \
        apt-get update \
        && apt-get install -y --no-install-recommends \
            ca-certificates gcc libc6-dev python3-dev python3-venv \
        && rm -rf /var/lib/apt/lists/* \
        && python3 -m venv /opt/venv; \
    else \
        echo "This base needs the DOLFINx wheel, which is for x86-64; this is $(uname -m)." \
            "Leave out BASE to build on the default, mambaorg/micromamba." >&2; \
        exit 1; \
    fi

# environment.yml has it all; the other two routes need pip. The pins are not applied to a base
# with its own DOLFINx, where they would replace what it was built with.
COPY pyproject.toml constraints.txt ./
RUN if [ -d /opt/venv/conda-meta ]; then exit 0; \
    elif [ -d /opt/venv ]; then extras="wheel test" pins="-c constraints.txt"; \
    else extras="test" pins=""; fi \
    && python3 -c "import sys, tomllib; \
project = tomllib.load(open('pyproject.toml', 'rb'))['project']; \
extras = [project['optional-dependencies'][name] for name in sys.argv[1:]]; \
print(*sum(extras, project['dependencies']), sep='\n')" $extras > /tmp/requirements.txt \
    && python3 -m pip install --no-cache-dir $pins -r /tmp/requirements.txt \
    && rm /tmp/requirements.txt

# The home and results folders are open to all, so that --user can give any id.
COPY . .
RUN python3 -m pip install --no-cache-dir --no-deps --editable . \
    && python3 -c "import bpeg_dolfinx" \
    && chmod -R a+rX /app \
    && useradd --non-unique --uid 1000 --home-dir /home/bpeg --no-create-home bpeg \
    && install -d -m 1777 /home/bpeg /app/results
ENV HOME=/home/bpeg HYPOTHESIS_STORAGE_DIRECTORY=/home/bpeg/.hypothesis
USER 1000

CMD ["mpirun", "-n", "2", "python", "demos/interior_layer.py"]
