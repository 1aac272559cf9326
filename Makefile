export TARGET ?= builtin
# Not from the environment, where it may be a terminal's height.
export ROWS =
export ADDRESS ?=
export DEVICE_ID ?= 1
export PORTS ?=
export PIPELINE ?=
export CPU_PORT ?=
export JUNIT ?=
export ELECTION_ID ?=
export WRITE =
export ONLY =
TESTS =
# Tests mostly wait, so four run at a time. But each BMv2 takes 3 GB of memory.
JOBS = $(if $(shell command -v simple_switch_grpc),2,4)
BIN := .venv/bin

.DEFAULT_GOAL := help
.PHONY: help setup demo test lowest ptf interop oracle fuzz floods faults bench shell pipeline tofino lint lock

help: ## Name these targets
	@sed -n 's/^\([a-z]*\):.*## \(.*\)/  make \1\t\2/p' Makefile | expand -t 18

setup: ## Install the system packages, and make .venv/bin/p4mpls
	@sh scripts/setup.sh

demo: setup ## Show two sites talking over each type of tunnel [TARGET=bmv2]
	@$(BIN)/p4mpls demo --target "$$TARGET"

test: ## Run all tests; those that need p4c or BMv2 skip without them
	@sh scripts/setup.sh chromium curl fish frr openssl postgresql prometheus systemd tshark zsh
	@sh scripts/shell.sh --install
	$(BIN)/pytest -n $(JOBS) --dist worksteal

lowest: ## Run tests with each dependency at its lower bound, in build/lowest [TESTS=tests]
	@sh scripts/setup.sh curl openssl
	@$(BIN)/python scripts/lowest.py $(TESTS)

ptf: setup ## Run the conformance suite [TARGET=bmv2|tna-sim] [ROWS=T3,M1]; see docs/testing.md for more
	@$(BIN)/python ptf_tests/run.py --target "$$TARGET" --rows "$$ROWS" --address "$$ADDRESS" \
		--device-id "$$DEVICE_ID" --ports "$$PORTS" --pipeline "$$PIPELINE" --cpu-port "$$CPU_PORT" \
		--junit "$$JUNIT"

interop: setup ## Talk to Debian's own kernel under QEMU, over every tunnel [TARGET=bmv2]
	@$(BIN)/python interop/run.py --target "$$TARGET"

oracle: setup ## Compare the built-in switch with BMv2 at length [PACKETS=100000]
	ORACLE_PACKETS=$(or $(PACKETS),100000) $(BIN)/pytest -n 2 tests/softswitch/test_oracle.py

fuzz: setup ## Fuzz the generated C, the slow path and the capture reader [DURATION=120] [SEED=N]
	@$(BIN)/python tests/fuzz.py --seconds $(or $(DURATION),120) $(if $(SEED),--seed $(SEED))

floods: setup ## Watch the controller's memory under each kind of punt flood [DURATION=60]
	@$(BIN)/python tests/floods.py --seconds $(or $(DURATION),60)

faults: ## Put a cluster on PostgreSQL through kills, freezes and cuts [FAULTS=50] [SEED=N]
	@sh scripts/setup.sh postgresql
	@PYTHONPATH=ptf_tests/suite $(BIN)/python tests/cluster_faults.py \
		--faults $(or $(FAULTS),50) $(if $(SEED),--seed $(SEED))

bench: ## Measure speed, scale and memory against their targets [ONLY=wire,replay]
	@sh scripts/setup.sh openssl postgresql
	@$(BIN)/python bench/measure.py --only "$$ONLY"

shell: ## Open p4runtime-shell on a running switch [ADDRESS=127.0.0.1:9559] [DEVICE_ID=1] [WRITE=yes]
	@sh scripts/setup.sh
	@sh scripts/shell.sh

pipeline: ## Compile p4src/ with p4c into p4src/prebuilt/
	@python3 scripts/pipeline.py

tofino: ## Compile and fit p4src/ for Tofino 1 and 2, into build/
	@python3 scripts/tofino.py

lint: setup ## Run ruff, mypy and import-linter
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

lock: ## Write requirements.lock from pyproject.toml; needs uv
	uv pip compile --quiet --universal --python-version 3.11 --no-header --no-annotate \
		--all-extras pyproject.toml --output-file requirements.lock
