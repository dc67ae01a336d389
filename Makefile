# The system's Python where it is new enough, since a test runs it as another user.
PYTHON ?= $(shell /usr/bin/python3 -c 'import sys; assert sys.version_info >= (3, 11); print(sys.executable)' 2>/dev/null || echo python3)
BIN := .venv/bin
SUDO := $(if $(filter 0,$(shell id -u)),,sudo)
APT := $(SUDO) env DEBIAN_FRONTEND=noninteractive apt-get -qq
INSTALL := { $(APT) update; $(APT) install --yes --no-install-recommends
PINNED := $(BIN)/pip install -qq --no-compile --require-hashes --requirement
LOCK := uv pip compile --quiet --universal --python-version 3.11 --generate-hashes --no-header
SUBSET := --constraint requirements.lock --no-annotate
FRAMEWORKS := tests/integration/integrations/frameworks
HARBOR_LOCK := tests/integration/integrations/harbor.lock
# What OpenAI Agents needs beyond requirements.lock, or in another version.
OPENAI_AGENTS := openai-agents openai jiter e2b==2.31.0 e2b-code-interpreter==2.8.1 dockerfile-parse 'wcmatch<11'
NATIVE := $(patsubst %.c,%.so,$(wildcard src/fumehood/guest/*.c))
BUILD_PACKAGES := bubblewrap debian-archive-keyring mmdebstrap squashfs-tools squashfs-tools-ng
TEST_PACKAGES := git tmux openssl nftables iproute2
TEST_PACKAGES += clang lld libc6-dev wasi-libc libclang-rt-dev-wasm32
TEST_PACKAGES += docker-registry apache2-utils skopeo umoci buildah busybox-static musl-tools
TEST_PACKAGES += qemu-system-arm openssh-client fakeroot rsync zsh fish
TEST_PACKAGES += postgresql chromium fonts-dejavu-core
# Debian 12 ships it inside QEMU.
VIRTIOFSD := $$(apt-cache pkgnames virtiofsd | grep -x virtiofsd || echo qemu-system-common)
SUITES := server live conformance docker console integrations images labs network capabilities cluster judge
# A suite is one pytest process. It runs the directory of its name in tests/integration, unless it is listed here.
DIRECTORIES_server := server client cli
DIRECTORIES_judge := sandbox/judge
DIRECTORIES_live := sandbox/live
DIRECTORIES_conformance := backends/conformance
DIRECTORIES_cluster := ray_cluster
directories = $(addprefix tests/integration/,$(or $(DIRECTORIES_$1),$1))
REPEATS := and not thorough
HERE := not kvm and not contained $(REPEATS)
TOGETHER := --no-print-directory --output-sync --jobs
# With it, every pytest process would compile the tests again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-all test-rig $(SUITES:%=test-%) test-rest test-hosts test-hosts-short test-unit test-smoke quick lint generate docs rig bench bench-all soak fuzz lock setup minimal-setup test-tools build-packages test-packages python

# It installs no extra and no tool for tests. The image is built while pip finishes.
demo: python
	@$(MAKE) --silent --no-print-directory --jobs=2 .venv/base $(NATIVE) build-packages
	@$(MAKE) --silent --no-print-directory --jobs=2 minimal-setup .venv/demo
	$(BIN)/fumehood run -c 'print(6 * 7)'

# Only one job of a stage uses apt. Tests often wait, so there are three lanes for two cores; a fourth starves the rig.
# The suites' order makes the lanes end together.
test:
	$(MAKE) $(TOGETHER)=2 .venv/ready test-packages
	$(MAKE) $(TOGETHER)=2 setup lint test-tools
	$(MAKE) $(TOGETHER)=3 --keep-going test-rig test-hosts-short test-rest $(SUITES:%=test-%)

test-all: setup
	$(BIN)/fumehood image pull @docker  # The rig has no network.
	$(MAKE) --no-print-directory test REPEATS=

test-rig:
	$(BIN)/python -m tests.rig --tests '$(REPEATS)'

# Both run on emulated machines. All of it takes hours, so `make test-all` has only the short form too.
test-hosts: setup test-packages
	$(BIN)/pytest tests/hosts

test-hosts-short:
	$(BIN)/pytest -m 'not thorough' tests/hosts

test-integrations: .venv/frameworks/ready .venv/harbor/ready .venv/openai-agents/ready
test-cluster: AROUND := tests/offline.sh
test-cluster: $(if $(REPEATS),,.venv/ray-data/ready)
$(SUITES:%=test-%):
	$(AROUND) $(BIN)/pytest -m '$(HERE)' $(call directories,$(@:test-%=%))

test-rest:
	$(BIN)/pytest -m '$(HERE)' --ignore=tests/hosts $(addprefix --ignore=,$(foreach suite,$(SUITES),$(call directories,$(suite))))

quick: setup test-packages
	$(MAKE) $(TOGETHER)=3 --keep-going test-unit test-smoke lint

test-unit: .venv/ready
	$(BIN)/pytest -q -m 'not slow' tests/unit tests/promises/test_surface.py

# Naming the files spares pytest from importing all the others.
test-smoke: .venv/ready
	$(BIN)/pytest -q -m smoke $$(grep -rl --include='*.py' mark.smoke tests/integration)

lint: .venv/ready
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo
	$(BIN)/python tools/generate.py --check

generate: .venv/ready
	$(BIN)/python tools/generate.py

# CMD reaches the rig exactly as it was typed: make does not expand it, and no shell sees it on the way.
unexport CMD
rig: export RIG_COMMAND := $(value CMD)
rig: setup test-tools
	@$(BIN)/python -m tests.rig "$$RIG_COMMAND"

bench: setup test-tools
	@command -v qemu-img >/dev/null || $(INSTALL) qemu-utils; } >&2  # For quicksand.
	@test -e /usr/sbin/nginx || $(INSTALL) nginx-light; } >&2
	$(BIN)/python -m benchmarks.headline

bench-all: bench
	$(BIN)/python -m benchmarks.start
	$(BIN)/python -m benchmarks.phases
	$(BIN)/python -m benchmarks.density
	$(BIN)/python -m benchmarks.live
	$(BIN)/python -m benchmarks.workspace
	$(BIN)/python -m benchmarks.images
	$(BIN)/python -m benchmarks.server
	$(BIN)/python -m benchmarks.capabilities
	$(BIN)/python -m benchmarks.labs
	$(BIN)/python -m benchmarks.e2b_sdk
	$(BIN)/python -m benchmarks.docker
	$(BIN)/python -m benchmarks.console
	tests/offline.sh $(BIN)/python -m benchmarks.cluster
	$(BIN)/python -m benchmarks.network
	$(BIN)/python -m tests.rig 'python -m benchmarks.idle --backend firecracker'
	tests/offline.sh $(BIN)/python -m benchmarks.cluster_scale

soak: setup test-tools
	$(BIN)/python -m tests.soak

fuzz: .venv/ready
	$(BIN)/python -m tests.fuzz

lock:
	$(LOCK) --group dev --extra all pyproject.toml --output-file requirements.lock
	$(LOCK) $(SUBSET) --group setup --output-file requirements-setup.lock
	$(LOCK) $(SUBSET) pyproject.toml --output-file requirements-demo.lock
	$(LOCK) --group zig --output-file requirements-zig.lock
	printf 'pandas\npyarrow\n' | $(LOCK) --no-deps --no-annotate - --output-file tests/integration/ray_cluster/ray-data.lock
	printf '%s\n' $(OPENAI_AGENTS) | $(LOCK) --no-deps --no-annotate - --output-file tests/integration/integrations/openai-agents.lock
	$(LOCK) $(SUBSET) $(FRAMEWORKS)/requirements.in --excludes $(FRAMEWORKS)/excluded.in --output-file $(FRAMEWORKS)/requirements.lock \
		$$(sed -n 's/==.*//; s/^[a-z]/--no-emit-package &/p' requirements.lock)
	printf '%s\n' mini-swe-agent swe-rex bashlex pexpect ptyprocess | $(LOCK) --no-deps --no-annotate - --output-file tests/integration/docker/agents.lock
	printf 'fastmcp\nlitellm\npyiceberg\n' | $(subst 3.11,3.13,$(LOCK)) --no-annotate --excludes /dev/stdin \
		--extra harbor pyproject.toml --output-file $(HARBOR_LOCK)

setup: .venv/ready
	@$(BIN)/fumehood setup --yes >&2

minimal-setup: .venv/base $(NATIVE)
	@$(BIN)/fumehood setup --yes --minimal >&2

test-tools: .venv/node/ready .venv/agents/ready

# Here they need not wait for the virtual environment. If this fails, `fumehood setup` tries again and explains.
build-packages: python
	@test ! -e /etc/debian_version || dpkg --status $(BUILD_PACKAGES) >/dev/null 2>&1 || { \
		echo 'Installing $(BUILD_PACKAGES)...'; $(INSTALL) $(BUILD_PACKAGES); } || true; } >&2

test-packages: python
	@dpkg --status $(TEST_PACKAGES) >/dev/null 2>&1 || $(INSTALL) $(TEST_PACKAGES); } >&2
	@command -v npm >/dev/null || $(INSTALL) nodejs npm; } >&2
	@test -e /usr/libexec/virtiofsd -o -e /usr/lib/qemu/virtiofsd || $(INSTALL) $(VIRTIOFSD); } >&2

python:
	@$(PYTHON) -c 'import ensurepip' 2>/dev/null || $(INSTALL) python3 python3-venv ca-certificates; } >&2

.venv/ready: .venv/dev $(NATIVE)
	@touch $@

# Unlike pip, compileall uses every processor. It fails on files that packages ship for other versions of Python.
.venv/dev: .venv/base
	@$(PINNED) requirements.lock >&2
	@$(PYTHON) -m compileall -qq -j 0 src .venv/lib >/dev/null 2>&1 || true
	@touch $@

.venv/demo: .venv/base
	@echo 'Installing the other Python packages...' >&2
	@$(PINNED) requirements-demo.lock >&2
	@$(PYTHON) -m compileall -q src  # Or each process does it anew, where PYTHONDONTWRITEBYTECODE is set.
	@touch $@

.venv/base: pyproject.toml $(wildcard requirements*.lock) | python
	@echo 'Creating .venv...' >&2
	@$(PYTHON) -m venv --clear .venv
	@echo 'Installing fumehood into it...' >&2
	@$(PINNED) requirements-setup.lock >&2
	@test -z "$$($(BIN)/python hatch_build.py --requires)" || { \
		echo 'Installing Zig, since there is no C compiler...'; $(PINNED) requirements-zig.lock; } >&2
	@$(BIN)/pip install -qq --no-deps --no-build-isolation --editable . >&2
	@touch $@

# The install compiles them too, so the recipe looks at the times again.
$(NATIVE): %.so: %.c src/fumehood/guest/system_call.h hatch_build.py | .venv/base
	@test -e $@ $(foreach source,$^,-a $@ -nt $(source)) || $(BIN)/python hatch_build.py

.venv/node/ready: .venv/dev tests/integration/integrations/package.json | test-packages
	@mkdir -p $(@D) && cp tests/integration/integrations/package.json $(@D)
	@npm install --silent --ignore-scripts --no-audit --no-fund --prefix $(@D) >&2
	@touch $@

# They declare large dependencies, such as litellm and datasets, that a scripted agent never imports.
.venv/agents/ready: .venv/dev tests/integration/docker/agents.lock
	@$(PINNED) tests/integration/docker/agents.lock --no-deps --upgrade --target $(@D) >&2
	@touch $@

# Only one thorough test needs these, and every process of Ray would import them if they were with the rest.
.venv/ray-data/ready: .venv/dev tests/integration/ray_cluster/ray-data.lock
	@$(PINNED) tests/integration/ray_cluster/ray-data.lock --no-deps --upgrade --target $(@D) >&2
	@touch $@

# Pydantic AI and deepagents. Their lock has only what requirements.lock lacks.
.venv/frameworks/ready: .venv/dev $(FRAMEWORKS)/requirements.lock
	@$(PINNED) $(FRAMEWORKS)/requirements.lock --no-deps --upgrade --target $(@D) >&2
	@touch $@

# Its lock leaves out the large packages that a run without a model never imports.
.venv/harbor/ready: .venv/dev $(HARBOR_LOCK) tests/helpers/harbor.py
	@$(BIN)/python -m tests.helpers.harbor $(HARBOR_LOCK) >&2
	@touch $@

# It pins an older E2B SDK than the other tests use.
.venv/openai-agents/ready: .venv/dev tests/integration/integrations/openai-agents.lock
	@$(PINNED) tests/integration/integrations/openai-agents.lock --no-deps --upgrade --target $(@D) >&2
	@touch $@

.PHONY: docs
docs: export NO_MKDOCS_2_WARNING := 1
docs: .venv/ready
	$(BIN)/mkdocs build --strict
