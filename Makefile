export TARGET ?= builtin
# Not from the environment, where it may be a terminal's height.
export ROWS =
export ADDRESS ?=
export DEVICE_ID ?= 1
export PORTS ?=
export PIPELINE ?=
export CPU_PORT ?=
BIN := .venv/bin

.DEFAULT_GOAL := help
.PHONY: help setup demo test ptf bench pipeline tofino lint lock

help: ## Name these targets
	@sed -n 's/^\([a-z]*\):.*## \(.*\)/  make \1\t\2/p' Makefile | expand -t 18

setup: ## Install the system packages, and make .venv/bin/p4mpls
	@sh scripts/setup.sh

demo: setup ## Show two sites talking over each type of tunnel [TARGET=bmv2]
	@$(BIN)/p4mpls demo --target "$$TARGET"

test: setup ## Run all tests; those that need p4c or BMv2 skip without them
	$(BIN)/pytest -n 2

ptf: setup ## Run the conformance suite [TARGET=bmv2] [ROWS=T3,M1]; see docs/testing.md for more
	@$(BIN)/python ptf_tests/run.py --target "$$TARGET" --rows "$$ROWS" --address "$$ADDRESS" \
		--device-id "$$DEVICE_ID" --ports "$$PORTS" --pipeline "$$PIPELINE" --cpu-port "$$CPU_PORT"

bench: setup ## Measure the packet rate of the built-in switch and of BMv2
	@$(BIN)/python bench/forwarding.py

pipeline: ## Compile p4src/ with p4c into p4src/prebuilt/
	@python3 scripts/pipeline.py

tofino: ## Compile and fit p4src/ for Tofino 1 and 2, into build/
	@python3 scripts/tofino.py

lint: setup ## Run ruff and mypy
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

lock: ## Write requirements.lock from pyproject.toml; needs uv
	uv pip compile --quiet --universal --python-version 3.11 --no-header --no-annotate \
		--extra dev pyproject.toml --output-file requirements.lock
