# Everything lands in .venv and build/. docs/building.md says how to use CMake directly.
PYTHON ?= python3
BUILD ?= build
CMAKE_ARGS ?=
CLANG ?= clang++
FUZZ_SECONDS ?= 300
# What gpu-kit builds for.
TORCH = 2.11.0
GPU = 90

BIN := $(CURDIR)/.venv/bin
export PATH := $(BIN):$(PATH)
PIP := "$(BIN)/python" -m pip install --quiet --disable-pip-version-check
CMAKE := "$(BIN)/cmake"
CONFIGURE = $(CMAKE) -S . -B $(BUILD) -G Ninja --log-level=WARNING -DQUIP_PYTHON="$(BIN)/python" \
	$(CMAKE_ARGS)
CORES := $(shell getconf _NPROCESSORS_ONLN)
COMPILE = $(CMAKE) --build $(BUILD) --parallel $(CORES)

# Through the environment, so that a file name stays a name whatever it holds.
override TEXT := $(value TEXT)
export BITS TEXT

DEMO := PYTHONPATH=python QUIP_LIBRARY=$(BUILD)/libquip.so "$(BIN)/python" examples/gpt2/demo.py \
	--build $(BUILD)

.PHONY: all wheel demo test gpu-kit test-gpu bench fuzz lint format clean
.NOTPARALLEL:

all: .venv/ready
	$(CONFIGURE)
	$(COMPILE) --target quip_cli

wheel:
	tools/wheel.sh "$(PYTHON)" $(BUILD)/wheel

demo: .venv/ready-demo
	$(CONFIGURE) -DQUIP_BUILD_EXAMPLES=ON
	$(COMPILE) --target quip_cli quip_gpt2
	$(DEMO) $${BITS:+"--bits=$$BITS"} $${TEXT:+"--text=$$TEXT"}

test: .venv/ready-test
	$(CONFIGURE) -DQUIP_BUILD_TESTS=ON
	$(COMPILE)
	"$(BIN)/ctest" --test-dir $(BUILD) --parallel $(CORES) --output-on-failure

gpu-kit: .venv/ready-test
	"$(BIN)/python" tools/gpu_kit/build.py --build $(BUILD) --torch "$(TORCH)" --gpu "$(GPU)"

test-gpu: .venv/ready-test
	@nvidia-smi --list-gpus || { echo "quip: nvidia-smi shows no GPU; make gpu-kit builds for another machine"; exit 1; }
	$(MAKE) gpu-kit TORCH="$$("$(BIN)/python" -c 'import torch; print(torch.__version__)')" \
		GPU="$$(nvidia-smi --query-gpu=compute_cap --format=csv,noheader | xargs)"
	"$(BIN)/python" $(BUILD)/gpu-kit/run.py --report $(BUILD)/quip-gpu-report.txt

bench: .venv/ready-bench
	$(CONFIGURE) -DQUIP_BUILD_BENCHMARKS=ON
	$(COMPILE) --target quip_bench quip_cli
	"$(BIN)/python" -m bench --build $(BUILD) $(BENCH_ARGS)
	"$(BIN)/python" -m bench.models --folder $(BUILD)/models $(MODELS_ARGS)
	"$(BIN)/python" -m bench.features --build $(BUILD)

fuzz: override BUILD := $(BUILD)-fuzz
fuzz: .venv/ready
	$(CONFIGURE) -DQUIP_FUZZ=ON -DQUIP_CUDA=OFF -DCMAKE_CXX_COMPILER=$(CLANG)
	$(COMPILE) --target quip_fuzz
	mkdir -p $(BUILD)/corpus
	cp tests/format/*.safetensors $(BUILD)/corpus
	cd $(BUILD) && OMP_NUM_THREADS=1 ./quip_fuzz corpus -max_total_time=$(FUZZ_SECONDS) -malloc_limit_mb=256

lint: .venv/ready-test .venv/ready-lint
	$(CONFIGURE) -DQUIP_BUILD_TESTS=ON -DQUIP_BUILD_BENCHMARKS=ON
	tools/lint.sh $(BUILD)

format: .venv/ready-lint
	git ls-files -z '*.h' '*.cpp' '*.cu' '*.cuh' | xargs -0 "$(BIN)/clang-format" -i
	"$(BIN)/ruff" format

clean:
	rm -rf $(BUILD)

# The package is linked, not built: it runs from python/ and finds build/libquip.so.
.venv/ready: tools/setup.sh pyproject.toml
	tools/setup.sh "$(PYTHON)"
	$(PIP) --editable '.[transformers]' \
		--config-settings=wheel.cmake=false --config-settings=editable.mode=inplace
	@touch $@

.venv/ready-demo: examples/gpt2/requirements.txt .venv/ready
	$(PIP) -r $<
	@touch $@

.venv/ready-%: tools/requirements-%.txt .venv/ready
	$(PIP) -r $<
	@touch $@
