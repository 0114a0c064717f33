# Every target does its own set-up; see scripts/find-python.
RANKS ?= 2
TEST_RANKS ?= 2
BENCHMARKS ?= table
# The tests whose subject is what passes between processes, by words in their folders and names.
ABOUT_RANKS = api or errors or host or partition or patches or solvers or storage or support or rank

# $(call with,EXTRAS) starts a command line on which $$python has DOLFINx and those extras.
with = python=$$(scripts/find-python $(1)) && export PYTHONPATH="$(CURDIR)$${PYTHONPATH:+:$$PYTHONPATH}" &&

.PHONY: demo test test-rest lint benchmark docs clean

demo:
	@$(call with,plot) for demo in quickstart monte_carlo; do \
		echo "== demos/$$demo.py"; \
		scripts/launch "$$python" $(RANKS) demos/$$demo.py $(ARGUMENTS) || exit; \
	done

test:
	@$(call with,test) scripts/run-tests "$$python" 1 "not slow" $(PYTEST) \
		&& for ranks in $(TEST_RANKS); do \
			scripts/run-tests "$$python" $$ranks "not slow" -k "$(ABOUT_RANKS)" $(PYTEST) || exit; \
		done

test-rest:
	@$(call with,test) scripts/run-tests "$$python" 1 slow $(PYTEST) \
		&& scripts/run-tests "$$python" 3 "not slow" $(PYTEST) \
		&& TEST_PART=1/4 scripts/run-tests "$$python" 3 slow $(PYTEST)

lint:
	@$(call with,test lint) "$$python" -m ruff check . && "$$python" -m ruff format --check . \
		&& "$$python" -m mypy && "$$python" -c 'from importlinter.cli import lint_imports_command as run; run()' --no-cache

benchmark:
	@$(call with,$(if $(filter fields greedy all,$(BENCHMARKS)),benchmarks,plot)) TIME_LIMIT=0 scripts/launch "$$python" 1 benchmarks/run.py $(BENCHMARKS) $(ARGUMENTS)

docs:
	@$(call with,docs) pages=$$(mktemp -d) && trap 'rm -r "$$pages"' EXIT \
		&& "$$python" docs/stage.py "$$pages" \
		&& "$$python" -m sphinx -W --keep-going -q -E -c docs "$$pages" build/html

# Only what these targets made and can make again. Figures in output/ are kept.
clean:
	scripts/find-python --remove
	rm -rf build/html .mypy_cache .ruff_cache
